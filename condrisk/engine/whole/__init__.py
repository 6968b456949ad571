"""The bank's view of a book: funding netted across sets, and capital on the loss of all."""
