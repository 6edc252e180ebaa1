#include "blas.h"

#include <mutex>

namespace mistjax::blas {
namespace {

using Text = const char*;
using Int = const int*;
using Real = const double*;

void (*dgemm)(Text, Text, Int, Int, Int, Real, Real, Int, Real, Int, Real, double*, Int);
void (*dsyrk)(Text, Text, Int, Int, Real, Real, Int, Real, double*, Int);
void (*dpotrf)(Text, Int, double*, Int, int*);
int (*get_threads)();
void (*set_threads)(int);

std::mutex limit_mutex;
int n_limits = 0;
int usual_threads = 1;

constexpr double kOne = 1;

// Fortran takes its sizes by address. Orders and strides here are far below 2³¹.
class Size {
 public:
  explicit Size(Index size) : value_(static_cast<int>(size)) {}
  operator Int() const { return &value_; }

 private:
  int value_;
};

template <class Function>
void assign(Function& function, void* address) {
  function = reinterpret_cast<Function>(address);
}

}  // namespace

void bind(void* const* routines) {
  assign(dgemm, routines[0]);
  assign(dsyrk, routines[1]);
  assign(dpotrf, routines[2]);
  assign(get_threads, routines[3]);
  assign(set_threads, routines[4]);
}

OneThread::OneThread() {
  const std::scoped_lock lock(limit_mutex);
  if (n_limits++ > 0 || get_threads == nullptr) return;
  usual_threads = get_threads();
  if (usual_threads > 1) set_threads(1);
}

OneThread::~OneThread() {
  const std::scoped_lock lock(limit_mutex);
  if (--n_limits == 0 && usual_threads > 1) set_threads(usual_threads);
}

void add_product(Index m, Index n, Index k, View a, View b, View c) {
  if (m == 0 || n == 0 || k == 0) return;
  dgemm("T", "N", Size(m), Size(n), Size(k), &kOne, a.data, Size(a.stride), b.data, Size(b.stride),
        &kOne, c.data, Size(c.stride));
}

void add_gram(Index n, Index k, double scale, View a, View c) {
  if (n == 0 || k == 0) return;
  dsyrk("L", "T", Size(n), Size(k), &scale, a.data, Size(a.stride), &kOne, c.data, Size(c.stride));
}

bool factorize(Index n, View matrix) {
  int info = 0;
  if (n > 0) dpotrf("L", Size(n), matrix.data, Size(matrix.stride), &info);
  return info == 0;
}

}  // namespace mistjax::blas
