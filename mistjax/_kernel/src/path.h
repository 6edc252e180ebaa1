// One fit, from the null model to the last λ. It goes as far as it can, and then waits for JAX to
// evaluate the loss at each lane's trial.
#pragma once

#include <optional>

#include "calibration.h"
#include "descent.h"
#include "loss.h"
#include "screening.h"

namespace mistjax {

class Path {
 public:
  Path(const Arguments& arguments, Design& design);

  // What JAX knows of the likelihood: the perfect loss, whether the data can be separated, the unit
  // of η and a guess at each intercept.
  void resume(const Array& facts);
  void absorb(const Evaluation& evaluation);
  // Returns false, and asks for nothing, if the path is done or Python is due its turn.
  bool ask(const Request& request);

  Index n_done() const { return n_done_; }
  // Those with a coefficient or a runaway at some λ, without the intercept.
  Indices used_features() const;
  // If `features` is among them, `coef` and `runaway` have only the used ones and the intercept.
  void write_results(const Arguments& results) const;

 private:
  enum class Phase : std::uint8_t { kNew, kGuess, kNull, kLamMax, kLams, kDone };

  Lane& lane_at(Index place) { return lanes_[place % length(lanes_)]; }
  Points trials();
  bool is_turn_over() const;
  void ask_for_tangent(const Request& request) const;
  void read_tangent(const Evaluation& evaluation);
  void advance();
  // `then` follows the pass that has begun: at once, or after Python has read a large X.
  void after_pass(std::function<void()> then);
  void after_whole_gradient(Point& point, std::function<void()> then);

  void fit_null_model();
  void find_lam_max();
  void begin_lams();
  bool suits_gram() const;
  void read_starts();
  void give_up();

  void slide();
  void admit();
  bool is_too_large(const Solution& solution) const;
  void retire();
  void end_check(Lane& last);
  void conclude(Index end);
  void go_back_to(Index place, Solution start);

  Problem problem_;
  Loss loss_;
  Calibration calibration_;
  Screening screening_;
  std::optional<Descent> descent_;
  std::optional<Regularizer> set_aside_;  // the true one, while the null model is fitted
  Phase phase_ = Phase::kNew;

  bool has_closed_form_;  // whether the guess is the null model
  bool is_separable_ = false;
  bool is_rescaled_;
  bool is_one_step_;
  double max_features_;
  Index n_fits_;          // that share the design
  Index n_padded_terms_;  // of a user's penalty
  Vec origin_slopes_;     // of the starts, in the user's units,
  Vec origin_levels_;     // and their η at the origin
  std::vector<Solution> starts_;

  Solution null_;
  Vec lams_;
  std::vector<Solution> solutions_;
  std::vector<Lane> lanes_;
  Index n_started_ = 0;
  Index n_ended_ = 0;
  Index n_done_ = 0;                   // ended, and checked on every feature
  Status verdict_ = Status::kRunning;  // of all later λ, once the path has stopped
  std::optional<Solution> restart_;    // for the next lane
  Buffer center_;
  std::function<void()> pending_;  // what follows the pass under way

  double turn_seconds_;
  Index turn_lams_;
  double turn_end_ = 0;
  Index turn_last_ = 0;
};

}  // namespace mistjax
