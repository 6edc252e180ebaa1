// Solves the system of each λ in turn, by preconditioned conjugate gradients.
//
// JAX gives the loss's curvature at each solution's η. Unless the loss is a sum over rows, that is
// only a guide, and JAX takes each product with the Hessian in η too. Where the factor finds the
// matrix singular, it acts as the pseudoinverse, so the solution is the smallest one.
#pragma once

#include "derivative/system.h"

namespace mistjax {

class Derivative {
 public:
  Derivative(const Arguments& arguments, Design& design);

  void write_predictor(const Array& eta);  // of the next λ, without the offset
  // Takes the curvature there, or the product that it has asked for, and goes on until it needs
  // another. One curvature serves every λ of least squares.
  void advance(const Arguments& arguments);
  // NaN at a λ whose system has no solution.
  void write_solutions(const Array& out) const;

 private:
  // Each is tried if the one before fails.
  enum class Guide : std::uint8_t { kOldFactor, kNewFactor, kDiagonal, kNone };

  const System& system() const { return systems_[place_]; }
  void read_curvature(const Arguments& arguments);
  void begin_system();
  void begin_search(Guide guide);
  void fail() { begin_search(static_cast<Guide>(static_cast<int>(guide_) + 1)); }
  void end_system();
  void take_step(Vec image);

  void update_factor();
  void drop_null_part(Vec& x) const;
  void measure_diagonal();
  Vec preconditioned(Vec x);
  Vec loss_product(const Vec& v) const;
  Buffer predict(const Vec& v) const;
  Vec correlate(const Buffer& rows) const;
  // Calls use(k, entry) with each coordinate's place in the system, and among all classes of
  // `features_`.
  template <class Use>
  void for_each_coordinate(const Use& use) const {
    const Index n_classes = predictor_.n_classes;
    for (Index k = 0, f = 0; k < system().size(); ++k) {
      const Index c = system().coordinates[k];
      if (c >= (features_[f] + 1) * n_classes) ++f;
      use(k, c - (features_[f] - f) * n_classes);
    }
  }

  Predictor predictor_;
  std::vector<System> systems_;
  std::vector<Vec> solutions_;
  bool is_quadratic_;
  bool is_rowwise_;
  double epsilon_;  // of JAX's products
  double tol_;
  double slack_;
  Index n_fits_;

  std::shared_ptr<RowCurvature> curvature_;  // not negative
  Buffer signed_diagonal_;                   // empty unless the loss curves down somewhere
  Hessian hessian_;
  KeptFactor factor_;
  List<Vec> null_space_;  // of that factor; orthonormal
  Vec inverse_diagonal_;
  // Costs, in dense entries read:
  double step_cost_ = 0;
  double renewal_cost_ = 0;
  double spent_ = 0;      // on the factor and on all systems that it has served,
  Index n_served_ = 0;    // which are so many,
  double next_cost_ = 0;  // and what the next is likely to take

  // The search under way:
  Index place_ = 0;
  bool is_searching_ = false;
  Guide guide_ = Guide::kNone;
  Indices features_;
  Vec x_, residual_, direction_;
  double error_ = 0;
  double first_error_ = 0;
  Index n_steps_ = 0;
};

}  // namespace mistjax
