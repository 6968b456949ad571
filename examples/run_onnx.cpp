// Runs a model from `condrisk export` through onnxruntime's C API, with no Python.
//
//   c++ -std=c++17 run_onnx.cpp -o run_onnx -I$ONNXRUNTIME_ROOT/include
//       -L$ONNXRUNTIME_ROOT/lib -Wl,-rpath,$ONNXRUNTIME_ROOT/lib -lonnxruntime
//   echo "0.5 -1.2 0.3" | ./run_onnx risk.onnx
//
// Each line of the input is a row of X, with spaces between the numbers. The outputs are printed as
// CSV, and the metadata that says what the columns are goes to standard error.

#include <onnxruntime_c_api.h>

#include <cstdio>
#include <filesystem>
#include <iostream>
#include <memory>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace {

const OrtApi* const ort = OrtGetApiBase()->GetApi(ORT_API_VERSION);

void check(OrtStatus* status) {
    if (!status) return;
    const std::string message = ort->GetErrorMessage(status);
    ort->ReleaseStatus(status);
    throw std::runtime_error(message);
}

// What `create` leaves in its last argument, to be released when it goes out of scope.
template <class T, class Create, class... Arguments>
std::shared_ptr<T> make(void(ORT_API_CALL* release)(T*), Create create, Arguments... arguments) {
    T* made = nullptr;
    check(create(arguments..., &made));
    return {made, release};
}

// Make one for each model and keep it. Threads may share it.
class Model {
  public:
    std::vector<std::string> outputs;

    explicit Model(const std::filesystem::path& path) {
        check(ort->GetAllocatorWithDefaultOptions(&allocator));
        env = make(ort->ReleaseEnv, ort->CreateEnv, ORT_LOGGING_LEVEL_WARNING, "condrisk");
        const auto options = make(ort->ReleaseSessionOptions, ort->CreateSessionOptions);
        session = make(ort->ReleaseSession, ort->CreateSession, env.get(), path.c_str(),
                       options.get());
        size_t count = 0;
        check(ort->SessionGetOutputCount(session.get(), &count));
        for (size_t k = 0; k < count; ++k) {
            char* name = nullptr;
            check(ort->SessionGetOutputName(session.get(), k, allocator, &name));
            outputs.push_back(taken(name));
        }
    }

    // JSON, or empty if the model has no such entry.
    std::string metadata(const char* key) const {
        const auto all = make(ort->ReleaseModelMetadata, ort->SessionGetModelMetadata,
                              session.get());
        char* value = nullptr;
        check(ort->ModelMetadataLookupCustomMetadataMap(all.get(), allocator, key, &value));
        return value ? taken(value) : "";
    }

    // X is row after row. The result has a vector for each of `outputs`.
    std::vector<std::vector<double>> run(std::vector<double>& X, int64_t rows) const {
        const int64_t shape[] = {rows, static_cast<int64_t>(X.size()) / rows};
        const auto memory = make(ort->ReleaseMemoryInfo, ort->CreateCpuMemoryInfo,
                                 OrtDeviceAllocator, OrtMemTypeDefault);
        const auto tensor = make(ort->ReleaseValue, ort->CreateTensorWithDataAsOrtValue,
                                 memory.get(), X.data(), X.size() * sizeof(double), shape, 2,
                                 ONNX_TENSOR_ELEMENT_DATA_TYPE_DOUBLE);
        const char* const input_name = "X";
        const OrtValue* const input = tensor.get();
        std::vector<const char*> names;
        for (const auto& name : outputs) names.push_back(name.c_str());
        std::vector<OrtValue*> results(names.size(), nullptr);
        check(ort->Run(session.get(), nullptr, &input_name, &input, 1, names.data(), names.size(),
                       results.data()));
        std::vector<std::vector<double>> columns;
        for (OrtValue* result : results) {
            void* data = nullptr;
            check(ort->GetTensorMutableData(result, &data));
            columns.emplace_back(static_cast<double*>(data), static_cast<double*>(data) + rows);
            ort->ReleaseValue(result);
        }
        return columns;
    }

  private:
    OrtAllocator* allocator = nullptr;
    std::shared_ptr<OrtEnv> env;
    std::shared_ptr<OrtSession> session;

    std::string taken(char* text) const {
        const std::string copy = text;
        check(ort->AllocatorFree(allocator, text));
        return copy;
    }
};

int64_t read_rows(std::vector<double>& X) {
    int64_t rows = 0;
    size_t width = 0;
    for (std::string line; std::getline(std::cin, line);) {
        std::istringstream cells(line);
        for (double x; cells >> x;) X.push_back(x);
        if (++rows == 1) width = X.size();
        if (!cells.eof() || X.size() != rows * width)
            throw std::runtime_error("line " + std::to_string(rows) + " is not a row of X");
    }
    if (X.empty()) throw std::runtime_error("no rows were given on standard input");
    return rows;
}

}  // namespace

int main(int argc, char** argv) try {
    if (argc != 2) throw std::runtime_error("usage: run_onnx MODEL.onnx < ROWS");
    if (!ort) throw std::runtime_error("the onnxruntime library is older than its header");
    const Model model(argv[1]);
    for (const char* key : {"features", "categories", "training_ranges"})
        std::cerr << key << ": " << model.metadata(key) << "\n";

    std::vector<double> X;
    const int64_t rows = read_rows(X);
    const auto columns = model.run(X, rows);

    const auto after = [&](size_t k) { return k + 1 < columns.size() ? ',' : '\n'; };
    for (size_t k = 0; k < columns.size(); ++k)
        std::printf("%s%c", model.outputs[k].c_str(), after(k));
    for (int64_t row = 0; row < rows; ++row)
        for (size_t k = 0; k < columns.size(); ++k)
            std::printf("%.17g%c", columns[k][row], after(k));
} catch (const std::exception& error) {
    std::cerr << "error: " << error.what() << "\n";
    return 1;
}
