// Stockham's fast Fourier transform, with another sequence in each vector lane.
#pragma once

#include "simd.h"

namespace jaxmag {
namespace {

template <typename T>
struct Complex {
  Vector<T> re, im;

  INLINE Complex operator+(const Complex& other) const { return {re + other.re, im + other.im}; }
  INLINE Complex operator-(const Complex& other) const { return {re - other.re, im - other.im}; }
  INLINE Complex operator*(T factor) const { return {re * factor, im * factor}; }
  INLINE Complex times_i() const { return {-im, re}; }
  INLINE Complex times(const T* z) const { return {re * z[0] - im * z[1], re * z[1] + im * z[0]}; }
};

template <typename T, int Radix>
INLINE void butterfly(Complex<T>* x) {
  if constexpr (Radix == 2) {
    const Complex<T> difference = x[0] - x[1];
    x[0] = x[0] + x[1], x[1] = difference;
  } else if constexpr (Radix == 3) {
    const Complex<T> sum = x[1] + x[2], middle = x[0] - sum * T(0.5);
    const Complex<T> side = ((x[1] - x[2]) * T(0.86602540378443865)).times_i();
    x[0] = x[0] + sum, x[1] = middle + side, x[2] = middle - side;
  } else if constexpr (Radix == 4) {
    const Complex<T> even = x[0] + x[2], odd = x[1] + x[3];
    const Complex<T> middle = x[0] - x[2], side = (x[1] - x[3]).times_i();
    x[0] = even + odd, x[1] = middle + side, x[2] = even - odd, x[3] = middle - side;
  } else {
    constexpr T cos72 = 0.30901699437494742, cos144 = -0.80901699437494742;
    constexpr T sin72 = 0.95105651629515357, sin144 = 0.58778525229247313;
    const Complex<T> outer = x[1] + x[4], inner = x[2] + x[3];
    const Complex<T> across = (x[1] - x[4]).times_i(), within = (x[2] - x[3]).times_i();
    const Complex<T> near = x[0] + outer * cos72 + inner * cos144;
    const Complex<T> far = x[0] + outer * cos144 + inner * cos72;
    const Complex<T> near_side = across * sin72 + within * sin144;
    const Complex<T> far_side = across * sin144 - within * sin72;
    x[0] = x[0] + outer + inner;
    x[1] = near + near_side, x[4] = near - near_side, x[2] = far + far_side, x[3] = far - far_side;
  }
}

template <typename T, int Radix>
void pass(Index length, Index stride, const T* roots, const Complex<T>* from, Complex<T>* to) {
  const Index part = length / Radix;
  for (Index p = 0; p < part; ++p) {
    for (Index q = 0; q < stride; ++q) {
      Complex<T> x[Radix];
      for (int j = 0; j < Radix; ++j) x[j] = from[q + stride * (p + j * part)];
      butterfly<T, Radix>(x);
      Complex<T>* out = to + q + stride * Radix * p;
      out[0] = x[0];
      for (int j = 1; j < Radix; ++j) out[stride * j] = x[j].times(roots + 2 * j * p * stride);
    }
  }
}

// In place, x[j] becomes the sum of x[k] roots[j k]. The length has only the factors 2, 3 and 5.
template <typename T>
void transform(Index length, const T* roots, Complex<T>* x, Complex<T>* spare) {
  Complex<T>*from = x, *to = spare;
  for (Index stride = 1; length > 1;) {
    const Index radix = length % 4 == 0 ? 4 : length % 5 == 0 ? 5 : length % 3 == 0 ? 3 : 2;
    // The last pass writes only where it has read, so it can always end in x.
    if (radix == length) to = x;
    (radix == 4   ? pass<T, 4>
     : radix == 5 ? pass<T, 5>
     : radix == 3 ? pass<T, 3>
                  : pass<T, 2>)(length, stride, roots, from, to);
    Complex<T>* written = to;
    to = from, from = written;
    length /= radix, stride *= radix;
  }
}

}  // namespace
}  // namespace jaxmag
