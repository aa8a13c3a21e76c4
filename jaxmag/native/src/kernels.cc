// Compiled once for each instruction set, with its JAXMAG_SET and JAXMAG_VECTOR_BYTES.
#include "grid.h"
#include "interpolation.h"
#include "sparse.h"

namespace jaxmag {

template <typename T>
static constexpr Kernels<T> kKernels = {interpolate<T>, spread<T>, synthesise<T>, analyse<T>, gather<T>, scatter<T>};

const InstructionSet JAXMAG_SET = {kKernels<float>, kKernels<double>};

}  // namespace jaxmag
