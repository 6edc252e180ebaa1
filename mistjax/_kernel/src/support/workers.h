// Threads for passes over X, or for the members of a batch. How a pass is cut into tasks never
// depends on their number, so neither do the results.
#pragma once

#include <atomic>
#include <exception>
#include <functional>
#include <memory>

#include "support/base.h"

namespace mistjax {

struct Cancelled : std::exception {};

class Workers {
 public:
  static constexpr double kWorthSharing = 4e4;  // entries, which take about 10 µs to read

  explicit Workers(Index n_threads);
  ~Workers();
  Workers(const Workers&) = delete;
  Workers& operator=(const Workers&) = delete;

  // Calls task(0), …, task(n_tasks − 1), which together read about `n_entries` numbers. Tasks
  // within a task that has a thread run on that thread.
  template <class Task>
  void run(Index n_tasks, double n_entries, const Task& task) const {
    const bool is_worth_it = n_threads_ > 1 && n_tasks > 1 && n_entries >= kWorthSharing;
    if (is_worth_it && !is_busy_ && has_pool(n_entries))
      return run_on_pool(n_tasks, std::cref(task));
    for (Index i = 0; i < n_tasks; ++i) {
      stop_if_cancelled();
      task(i);
    }
  }

  void cancel() { is_cancelled_ = true; }
  void stop_if_cancelled() const {
    if (is_cancelled_) throw Cancelled();
  }

 private:
  class Pool;

  // Starts it once enough work has been done without.
  bool has_pool(double n_entries) const;
  void run_on_pool(Index n_tasks, const std::function<void(Index)>& task) const;

  Index n_threads_;
  std::atomic<bool> is_cancelled_{false};
  mutable bool is_busy_ = false;
  mutable double n_unshared_ = 0;  // entries
  mutable std::unique_ptr<Pool> pool_;
};

}  // namespace mistjax
