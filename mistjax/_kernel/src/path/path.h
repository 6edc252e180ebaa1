// One path, from the null model to the last λ. It goes as far as it can, and then waits for JAX to
// evaluate the loss at its trial.
#pragma once

#include <optional>

#include "path/calibration.h"
#include "path/descent.h"
#include "path/screening.h"
#include "problem/loss.h"

namespace mistjax {

class Path {
 public:
  Path(const Arguments& arguments, Design& design, std::shared_ptr<const Regularizer> regularizer);

  void resume(const schema::Facts& facts);
  // It ignores an evaluation that only others of its batch have asked for.
  void absorb(const schema::Evaluation& evaluation);
  // Takes the null gradients of those that wait for one, in one product with the X that they share.
  static void scan_together(const List<Path*>& paths);
  // Returns false, and asks for nothing, if the path is done, wants its grid or owes Python a turn.
  bool ask(const schema::Request& request);

  // A path that was started without λ values waits for them once it knows λmax.
  bool wants_grid() const { return phase_ == Phase::kGrid && !has_grid_; }
  void take_grid(const Array& lams);
  const Calibration& calibration() const { return calibration_; }

  Index n_done() const { return n_done_; }
  // Those with a coefficient or a runaway at some λ, without the intercept.
  Indices used_features() const;
  // If `features` is among them, `coef` and `runaway` have only the used ones and the intercept.
  void write_results(const Arguments& results) const;

 private:
  enum class Phase : std::uint8_t { kNew, kGuess, kNull, kScan, kLamMax, kGrid, kLams, kDone };

  bool goes_on() const;
  void ask_for_tangent(const schema::Request& request) const;
  void read_tangent(const schema::Evaluation& evaluation);
  void advance();
  // `then` follows the pass that has begun: at once, or after Python has read a large X.
  void after_pass(std::function<void()> then);
  void after_whole_gradient(Point& point, std::function<void()> then);

  void fit_null_model();
  void calibrate();
  void find_lam_max();
  void begin_lams();
  bool uses_gram() const;
  void read_starts();
  void give_up();
  void end();

  void follow_path();
  void begin_lam();
  bool is_too_large(const Solution& solution) const;
  void end_lam();
  void end_check();
  void conclude(Index end);
  void go_back_to(Index place, Solution start);

  Problem problem_;
  Loss loss_;
  Calibration calibration_;
  Screening screening_;
  Fit fit_;
  std::optional<Descent> descent_;
  std::shared_ptr<const Regularizer> set_aside_;  // the true one, while the null model is fitted
  Phase phase_ = Phase::kNew;

  bool has_closed_form_;  // whether the guess is the null model
  bool has_grid_;
  bool can_separate_ = false;
  bool is_rescaled_;
  bool is_one_step_;
  double max_features_;
  Index n_fits_;          // that share the design
  Index n_padded_terms_;  // of a user's penalty
  Vec given_starts_;
  std::vector<Solution> starts_;

  Solution null_;
  Vec lams_;
  Vec shares_;  // of λmax, if those were given in their place
  std::vector<Solution> solutions_;
  Index n_ended_ = 0;
  bool has_begun_ = false;                  // the λ after those
  Index n_done_ = 0;                        // ended, and checked on every feature
  Status later_status_ = Status::kRunning;  // of all later λ, once the path has stopped
  std::optional<Solution> restart_;         // for the next λ
  Buffer center_;
  bool has_asked_ = false;
  Scan scan_;                      // of a whole gradient
  std::function<void()> pending_;  // what follows the pass under way

  double turn_seconds_;
  Index turn_lams_;
  double turn_end_ = 0;
  Index turn_last_ = 0;
};

}  // namespace mistjax
