#include "support/workers.h"

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <utility>

namespace mistjax {
namespace {

constexpr double kWorthAThread = 1e6;  // entries; starting and ending one takes about 0.2 ms
// Waking a thread takes longer than a small pass, so it stays awake across the rest of a step. It
// yields meanwhile, since XLA may want the core.
constexpr std::chrono::microseconds kAwake{1000};

}  // namespace

// The caller takes tasks from the front and the others from the back, so that a core tends to meet
// the same part of X again.
class Workers::Pool {
 public:
  explicit Pool(Index n_others) {
    others_.reserve(n_others);
    while (length(others_) < n_others) {
      try {
        others_.emplace_back([this] { serve(); });
      } catch (const std::exception&) {
        break;  // the threads that did start will do all the tasks
      }
    }
  }

  ~Pool() {
    is_closed_ = true;
    wake();
    for (std::thread& thread : others_) thread.join();
  }

  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;

  // Returns what a task has thrown, if any has.
  std::exception_ptr run(Index n_tasks, const std::function<void(Index)>& task) {
    task_ = &task;
    n_unfinished_ = n_tasks;
    waiting_ = Range{0, static_cast<std::uint32_t>(n_tasks)};
    if (n_asleep_ > 0) wake();
    work(true);
    while (n_unfinished_ > 0) std::this_thread::yield();
    has_failed_ = false;
    return std::exchange(failure_, nullptr);
  }

 private:
  struct alignas(8) Range {
    std::uint32_t first;
    std::uint32_t end;
  };

  bool is_wanted() const {
    const Range range = waiting_;
    return range.first < range.end || is_closed_;
  }

  void wake() {
    const std::scoped_lock lock(mutex_);
    alarm_.notify_all();
  }

  void work(bool takes_first) {
    for (Range range = waiting_; range.first < range.end;) {
      const Range rest =
          takes_first ? Range{range.first + 1, range.end} : Range{range.first, range.end - 1};
      if (!waiting_.compare_exchange_weak(range, rest)) continue;
      try {
        if (!has_failed_) (*task_)(takes_first ? range.first : rest.end);
      } catch (...) {
        if (!has_failed_.exchange(true)) failure_ = std::current_exception();
      }
      --n_unfinished_;
      range = waiting_;
    }
  }

  void serve() {
    while (!is_closed_) {
      work(false);
      const auto bedtime = std::chrono::steady_clock::now() + kAwake;
      while (!is_wanted() && std::chrono::steady_clock::now() < bedtime) std::this_thread::yield();
      if (is_wanted()) continue;
      std::unique_lock lock(mutex_);
      ++n_asleep_;
      if (!is_wanted()) alarm_.wait(lock);
      --n_asleep_;
    }
  }

  const std::function<void(Index)>* task_ = nullptr;  // read only by a thread that holds a task
  std::atomic<Range> waiting_{Range{0, 0}};
  std::atomic<Index> n_unfinished_{0};
  std::atomic<bool> has_failed_{false};
  std::exception_ptr failure_;

  std::atomic<bool> is_closed_{false};
  std::atomic<int> n_asleep_{0};
  std::mutex mutex_;
  std::condition_variable alarm_;
  std::vector<std::thread> others_;
};

Workers::Workers(Index n_threads) : n_threads_(n_threads) {}
Workers::~Workers() = default;

bool Workers::has_pool(double n_entries) const {
  n_unshared_ += n_entries;
  if (pool_ == nullptr && n_unshared_ >= kWorthAThread)
    pool_ = std::make_unique<Pool>(n_threads_ - 1);
  return pool_ != nullptr;
}

void Workers::run_on_pool(Index n_tasks, const std::function<void(Index)>& task) const {
  is_busy_ = true;
  const std::exception_ptr failure = pool_->run(n_tasks, [&](Index i) {
    stop_if_cancelled();
    task(i);
  });
  is_busy_ = false;
  if (failure) std::rethrow_exception(failure);
}

}  // namespace mistjax
