// What one engine keeps of a design, and the choice between the engines.
//
// A preparation has a structure, such as an ordering, which it shares with its refills, and numbers, such as
// cross-products, which depend on the weights. Once it is filled it never changes, so threads may share it.
#pragma once

#include "engine/engine.h"

namespace lmmcore {

// Rows to predict. The arrays are borrowed.
struct PredictedRows {
  struct Effects {
    const int32_t* codes;                // -1 for a level that was not fitted
    std::vector<const double*> columns;  // null: ones
    const int64_t* starts = nullptr;     // as in TermSpec
  };
  Index count = 0;
  Columns fixed;
  std::vector<Effects> terms;     // empty for the fixed part alone
  bool with_new_effects = false;  // whether the effects of a level that was not fitted are to be predicted
};

// What an engine keeps of y less a pilot fit.
class ReducedResponse {
 public:
  virtual ~ReducedResponse() = default;
  // The context and this must outlive the result.
  virtual std::unique_ptr<Solver> solver(const Context& context, const Criterion& criterion) const = 0;
  // The weighted y'y, with the pilot fit left in.
  virtual double given_squares() const = 0;
};

// The design and the parameters that it is made with must outlive it.
class Preparation {
 public:
  virtual ~Preparation() = default;

  virtual EngineKind kind() const = 0;
  // It is known before the numbers are filled.
  virtual Work work(int num_directions) const = 0;
  // What filling takes, where that can be more than a few iterations.
  virtual double setup_work() const { return 0; }
  // The order of the largest dense matrix that an evaluation factorises.
  virtual Index dense_order() const = 0;

  // Refuses a model that does not fit in memory.
  virtual void fill(const Context& context) = 0;
  // The same structure for a design of the same shape, not yet filled.
  virtual std::unique_ptr<Preparation> reuse(const Context& context, const Design& design,
                                             const Parameters& parameters) const = 0;
  // False if the numbers show that X was whitened on a sample that missed the rows that dominate.
  virtual bool is_fixed_conditioned(const Context&) const { return true; }

  // Without y the response is zero. The pilot is by given fixed column.
  virtual std::unique_ptr<ReducedResponse> reduce(const Context& context, const double* y,
                                                  const Vector& pilot) const = 0;

  // The variance of the error of each row's x'beta + z'b as a prediction, over sigma^2.
  virtual Vector row_variances(const Context& context, const Point& point,
                               const PredictedRows& rows) const = 0;
  // Multiplies columns with an entry for each row by sigma^2 P, in place. P is that of the rows as given, so
  // the weights are in its V.
  virtual void project(const Context& context, const Point& point, MatrixView columns) const = 0;
  // The diagonal of that matrix. With independent residuals of one variance, `row_variances` gives it too.
  virtual Vector projection_diagonal(const Context&, const Point&) const {
    throw Error("This engine has no diagonal of the projection.");
  }
};

// Of the engines that the design allows, the one with the least predicted work. The second is filled.
std::unique_ptr<Preparation> cheapest_engine(const Context& context, const Design& design,
                                             const Parameters& parameters);
std::unique_ptr<Preparation> choose_engine(const Context& context, const Design& design,
                                           const Parameters& parameters);

// For the engines. Refuses a search that would not fit in memory beside `numbers` of the engine's own.
void require_room_to_search(const Design& design, const Space& space, double numbers,
                            const std::string& where, const char* advice);

// For what depends neither on the response nor on the method.
constexpr Criterion kAnyCriterion{false, 1, 1.0, 0};

}  // namespace lmmcore
