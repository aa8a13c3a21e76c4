// Tasks on XLA's own threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <thread>
#include <vector>

#include "kernels.h"
#include "xla/ffi/api/ffi.h"

namespace jaxmag {

struct Job {
  Index tasks, scratch_bytes;
  Workers::Task task;
  const void* closure;
  std::atomic<Index> taken{0}, done{0};

  void work() {
    struct alignas(64) Line {
      char bytes[64];
    };
    thread_local std::vector<Line> scratch;
    for (Index index; (index = taken++) < tasks; ++done) {
#ifdef __SANITIZE_ADDRESS__
      // Room left over from a larger job would hide an overrun.
      scratch = std::vector<Line>();
#endif
      scratch.resize(std::max<std::size_t>(scratch.size(), scratch_bytes / sizeof(Line) + 1));
      task(closure, index, scratch.data());
    }
  }
};

// The caller works too, and waits only for tasks that have begun. So a pool that is busy, as with
// several shards on few cores, cannot block it.
inline void run_on_pool(void* threads, Index tasks, Index scratch_bytes, Workers::Task task,
                        const void* closure) {
  auto& pool = *static_cast<xla::ffi::ThreadPool*>(threads);
  const std::shared_ptr<Job> job(new Job{tasks, scratch_bytes, task, closure});
  for (Index helper = 1; helper < std::min<Index>(pool.num_threads(), tasks); ++helper) {
    pool.Schedule([job] { job->work(); });
  }
  job->work();
  while (job->done < tasks) std::this_thread::yield();
}

}  // namespace jaxmag
