"""The mean from values and pathwise derivatives: Huge and Savine's differential learning."""
