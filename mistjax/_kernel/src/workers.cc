#include "workers.h"

#include <mutex>
#include <thread>

namespace mistjax {

void Workers::run_on_threads(Index n_tasks, const std::function<void(Index)>& task) const {
  std::atomic<Index> next{0};
  std::mutex failure_mutex;
  std::exception_ptr failure;
  const auto work = [&] {
    try {
      for (Index i = next++; i < n_tasks; i = next++) {
        stop_if_cancelled();
        task(i);
      }
    } catch (...) {
      const std::scoped_lock lock(failure_mutex);
      failure = std::current_exception();
      next = n_tasks;
    }
  };

  std::vector<std::thread> others;
  others.reserve(n_threads_);
  while (length(others) + 1 < std::min(n_threads_, n_tasks)) {
    try {
      others.emplace_back(work);
    } catch (const std::exception&) {
      break;  // the threads that did start will do all the tasks
    }
  }
  work();
  for (std::thread& thread : others) thread.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace mistjax
