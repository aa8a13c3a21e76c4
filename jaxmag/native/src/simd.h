// Vectors of the compiler's own kind, and the loop over tasks.
#pragma once

#include "kernels.h"

#define INLINE inline __attribute__((always_inline))

namespace jaxmag {
namespace {

template <typename T, int Length>
struct VectorOf {
  typedef T type __attribute__((vector_size(Length * sizeof(T)), aligned(sizeof(T)), may_alias));
};

template <typename T>
struct VectorOf<T, 1> {
  typedef T type;
};

template <typename T>
constexpr int kLength = JAXMAG_VECTOR_BYTES / sizeof(T);

template <typename T, int Length = kLength<T>>
using Vector = typename VectorOf<T, Length>::type;

template <typename T, int Length = kLength<T>>
INLINE Vector<T, Length> load(const T* from) {
  return *reinterpret_cast<const Vector<T, Length>*>(from);
}

template <typename T, int Length = kLength<T>>
INLINE void store(T* to, Vector<T, Length> value) {
  *reinterpret_cast<Vector<T, Length>*>(to) = value;
}

template <typename T, int Length = kLength<T>>
INLINE T sum_of(Vector<T, Length> value) {
  if constexpr (Length == 2) {
    return value[0] + value[1];
  } else {
    Vector<T, Length / 2> halves[2];
    __builtin_memcpy(halves, &value, sizeof value);
    return sum_of<T, Length / 2>(halves[0] + halves[1]);
  }
}

template <typename T>
INLINE Vector<T> inverse_root(Vector<T> value) {
  Vector<T> root;
  // The compiler makes this loop one instruction.
  for (int lane = 0; lane < kLength<T>; ++lane) {
    if constexpr (sizeof(T) == sizeof(float)) {
      root[lane] = __builtin_sqrtf(value[lane]);
    } else {
      root[lane] = __builtin_sqrt(value[lane]);
    }
  }
  return 1 / root;
}

template <typename T>
INLINE void clear(T* from, Index count) {
  __builtin_memset(from, 0, count * sizeof(T));
}

// Into the second cache. The place may lie past the array, so it is never made a pointer to it.
template <typename T>
INLINE void fetch(const T* from, Index ahead) {
  const std::uintptr_t place = reinterpret_cast<std::uintptr_t>(from) + ahead * sizeof(T);
  __builtin_prefetch(reinterpret_cast<const void*>(place), 0, 2);
}

INLINE Index least(Index a, Index b) { return a < b ? a : b; }

// Calls task(index, scratch), where scratch is the thread's own room for that many numbers.
template <typename T, typename Task>
void in_parallel(const Workers& workers, Index tasks, Index scratch, const Task& task) {
  workers.run(
      workers.pool, tasks, scratch * sizeof(T),
      [](const void* closure, Index index, void* room) {
        (*static_cast<const Task*>(closure))(index, static_cast<T*>(room));
      },
      &task);
}

}  // namespace
}  // namespace jaxmag
