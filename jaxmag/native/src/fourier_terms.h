// What lies between the Legendre sums and the Fourier transforms.
//
// Vector lanes hold neighbouring rows, and the terms lie as
// [vector of rows, lane of the grid, order, parity, cos or sin].
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

// The vectors of rows that cover the northern half.
template <typename T>
Index row_vectors(const Expansion<T>& e) {
  return (e.rows / 2 + kLength<T> - 1) / kLength<T>;
}

template <typename T>
INLINE T* fourier_terms(const Expansion<T>& e, Index vector, Index lane, Index order) {
  return e.fourier + ((vector * e.channels * e.terms + lane) * e.size + order) * 4 * kLength<T>;
}

}  // namespace
}  // namespace jaxmag
