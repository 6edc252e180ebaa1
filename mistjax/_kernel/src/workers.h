// Threads for passes over X. How a pass is cut into tasks never depends on their number, so neither
// do the results.
#pragma once

#include <atomic>
#include <exception>
#include <functional>

#include "base.h"

namespace mistjax {

struct Cancelled : std::exception {};

class Workers {
 public:
  explicit Workers(Index n_threads) : n_threads_(n_threads) {}

  // Calls task(0), …, task(n_tasks − 1), which together read about `n_entries` numbers.
  template <class Task>
  void run(Index n_tasks, double n_entries, const Task& task) const {
    if (n_threads_ > 1 && n_tasks > 1 && n_entries >= kWorthAThread) {
      return run_on_threads(n_tasks, task);
    }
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
  static constexpr double kWorthAThread = 6e5;  // entries; starting one takes about 0.1 ms

  void run_on_threads(Index n_tasks, const std::function<void(Index)>& task) const;

  Index n_threads_;
  std::atomic<bool> is_cancelled_{false};
};

}  // namespace mistjax
