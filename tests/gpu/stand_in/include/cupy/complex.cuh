// In place of CuPy's header: as much of CUDA as the kernels use, for a C++ compiler.
//
// Threads run one after another, the last first. A shuffle reads from a later lane, which has
// therefore already left its value for that call.
#include <cmath>
#include <complex>
#include <string>
#include <type_traits>
#include <utility>

using std::complex;

#define __device__
#define __global__
#define __launch_bounds__(threads)

static struct { unsigned x, y; } gridDim, blockIdx, threadIdx;

constexpr int MOST_SHUFFLES = 1024;
static double offered[32][MOST_SHUFFLES];
static int shuffles[32];

static double __shfl_down_sync(unsigned, double value, int offset) {
    const int lane = threadIdx.x % 32, call = shuffles[lane]++;
    if (call >= MOST_SHUFFLES) return NAN;
    offered[lane][call] = value;
    return lane + offset < 32 ? offered[lane + offset][call] : value;
}

template <class... Parameter, size_t... i>
void call(void (*kernel)(Parameter...), void** arguments, std::index_sequence<i...>) {
    kernel(*static_cast<Parameter*>(arguments[i])...);
}

// Returns false if the threads of a warp did not all make the same shuffles.
template <class... Parameter>
bool launch(void (*kernel)(Parameter...), unsigned x, unsigned y, int threads, void** arguments) {
    gridDim = {x, y};
    bool diverged = false;
    for (blockIdx.y = 0; blockIdx.y < y; ++blockIdx.y)
        for (blockIdx.x = 0; blockIdx.x < x; ++blockIdx.x)
            for (int thread = threads - 1; thread >= 0; --thread) {
                threadIdx.x = thread;
                shuffles[thread % 32] = 0;
                call(kernel, arguments, std::index_sequence_for<Parameter...>());
                diverged |= shuffles[thread % 32] != shuffles[31];
            }
    return !diverged;
}

// A parameter as NumPy would spell it: "i8" for a number, "*c16" for an array.
template <class Parameter>
std::string spelling() {
    using Item = std::remove_const_t<std::remove_pointer_t<Parameter>>;
    const char* kind = std::is_integral_v<Item> ? "i" : std::is_floating_point_v<Item> ? "f" : "c";
    return std::string(std::is_pointer_v<Parameter> ? "*" : "") + kind + std::to_string(sizeof(Item));
}

template <class... Parameter>
const char* signature(void (*)(Parameter...)) {
    static const std::string text = ((spelling<Parameter>() + " ") + ...);
    return text.c_str();
}
