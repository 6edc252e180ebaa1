// The thread pool, alone and under the kernel's passes. `.ci/race_kernel` runs it under
// ThreadSanitizer, which could not follow XLA's own threads in a whole fit.
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <thread>

#include "design/design.h"
#include "interface/schema.h"
#include "linalg/cholesky.h"

namespace mistjax {
namespace {

constexpr double kLarge = 1e7;  // entries, which start the pool at once

void expect(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "failed: %s\n", what);
  std::exit(1);
}

void every_task_runs_once(Index n_threads) {
  const Workers workers(n_threads);
  for (Index round = 0; round < 2000; ++round) {
    std::vector<int> counts(1 + round % 37);
    workers.run(length(counts), kLarge, [&](Index task) { ++counts[task]; });
    expect(std::count(counts.begin(), counts.end(), 1) == length(counts), "each task once");
    // Now and then the threads go to sleep, and must be woken.
    if (round % 100 == 0) std::this_thread::sleep_for(std::chrono::microseconds(round + 500));
  }
}

void an_error_reaches_the_caller(Index n_threads) {
  const Workers workers(n_threads);
  for (Index round = 0; round < 300; ++round) {
    bool is_caught = false;
    try {
      workers.run(16, kLarge, [&](Index task) {
        if (task % 5 == round % 5) throw std::runtime_error("in a task");
      });
    } catch (const std::runtime_error&) {
      is_caught = true;
    }
    expect(is_caught, "an error is passed on");
  }
}

void another_thread_cancels(Index n_threads) {
  for (Index round = 0; round < 50; ++round) {
    Workers workers(n_threads);
    std::thread other([&] {
      std::this_thread::sleep_for(std::chrono::microseconds(20 * round));
      workers.cancel();
    });
    try {
      while (true) workers.run(8, kLarge, [](Index) {});
    } catch (const Cancelled&) {
      other.join();
    }
  }
}

template <class Values>
Array array_of(Values& values, Dtype dtype, std::initializer_list<std::int64_t> shape) {
  return {values.data(), dtype, shape.begin(), length(shape)};
}

// All that members of a batch ask of the design that they share, each on a thread.
Vec members(Design& design) {
  design.share();
  const Indices all = indices_below(design.n_features + 1);
  const Indices few = indices_below(10);
  Vec found(16);
  design.workers.run(length(found), kLarge, [&](Index m) {
    design.expect(few);
    design.prepare_scans(100);
    Scan scan;
    scan.features = all;
    scan.rows = {design.predict(few, Vec(few.size(), real(m)), 1)};
    scan.may_estimate = true;
    design.begin_scan(scan);
    design.end_scan(scan);
    const double* w = design.weights.data();
    found[m] = scan.values[m] + design.cross(few, few, w)[m] + design.gram(w)[m] +
               design.columns(few)[1].dot(w);
  });
  return found;
}

// Every kind of pass that threads share, and a factor that grows and shrinks. Returns the results.
Vec passes(Index n_threads, Index n, Index p, bool is_sparse, bool is_batch = false) {
  Vec x(n * p);
  Vec weights(n, 1);
  Vec origin(p);
  std::vector<std::int32_t> rows;
  std::vector<std::int32_t> cols;
  for (Index e = 0; e < n * p; ++e) {
    x[e] = std::sin(square(real(e % 100'003)));
    rows.push_back(static_cast<std::int32_t>(e / p));
    cols.push_back(static_cast<std::int32_t>(e % p));
  }
  std::vector<Array> arrays{array_of(weights, Dtype::kFloat64, {n}),
                            array_of(origin, Dtype::kFloat64, {p}),
                            array_of(x, Dtype::kFloat64, {n, p})};
  if (is_sparse) {
    arrays.back() = array_of(x, Dtype::kFloat64, {n * p});
    for (auto* places : {&rows, &cols}) arrays.push_back(array_of(*places, Dtype::kInt32, {n * p}));
  }
  const std::string names =
      std::string("weights origin ") + (is_sparse ? "values rows cols" : "X") +
      " n_rows=" + std::to_string(n) + " n_features=" + std::to_string(p) +
      " n_threads=0 n_slabs=1 is_shared=0 is_centered=1 is_shifted=0 is_narrowed=0"
      " is_narrow=0";
  const Workers workers(n_threads);
  workers.run(2, kLarge, [](Index) {});
  const auto design = Design::open(Arguments(schema::kOpen, names, arrays), workers);
  if (is_batch) return members(*design);

  Indices all = indices_below(p + 1);
  Vec found;
  Buffer eta(n);
  for (int turn = 0; turn < 2; ++turn) {  // from X, and then from copies and a sketch
    design->predict(all, Vec(p + 1, 0.5), {eta.data()});
    Scan scan;
    scan.features = all;
    scan.rows = {eta, eta};
    scan.may_estimate = true;
    design->begin_scan(scan);
    design->end_scan(scan);
    found.insert(found.end(), scan.values.begin(), scan.values.end());
    design->expect(all);
    design->prepare_scans(100);
  }

  all.resize(std::min<Index>(p, 700));
  Cholesky factor(1e-3, workers);
  factor.append(design->cross(all, all, design->weights.data()), Vec(all.size(), 1));
  factor.remove({length(all) / 2});
  Vec solved(factor.size(), 1);
  factor.solve(solved, 0);
  found.insert(found.end(), solved.begin(), solved.end());
  return found;
}

}  // namespace
}  // namespace mistjax

int main() {
  using namespace mistjax;
  for (const Index n_threads : {2, 5}) {
    every_task_runs_once(n_threads);
    an_error_reaches_the_caller(n_threads);
    another_thread_cancels(n_threads);
  }
  for (const bool is_sparse : {false, true}) {
    expect(passes(1, 17'000, 20, is_sparse) == passes(4, 17'000, 20, is_sparse), "tall passes");
    expect(passes(1, 100, 2700, is_sparse) == passes(4, 100, 2700, is_sparse), "wide passes");
    expect(passes(1, 3000, 100, is_sparse, true) == passes(4, 3000, 100, is_sparse, true),
           "members");
  }
  std::puts("The pool has no race, and its passes do not depend on the number of threads.");
}
