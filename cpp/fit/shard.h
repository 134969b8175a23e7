// Some rows of a model with their response, which answer the questions of engine/shards.h.
#pragma once

#include <mutex>

#include "engine/shards.h"
#include "fit/model.h"

namespace lmmcore {

class Shard {
 public:
  // The spec is a shard's and has the census of all. The conditioning is their outline's. y is borrowed.
  Shard(const Context& context, DesignSpec spec, const Conditioning& conditioning, const double* y)
      : model_(context, std::move(spec), &conditioning), y_(y) {}

  const Model& model() const { return model_; }
  // Threads may ask at the same time.
  Answer answer(const Context& context, const Question& question) const;

 private:
  // What the second round would otherwise repeat of the first.
  struct FirstRound {
    Question question;
    std::shared_ptr<const ReducedResponse> response;
    Gram gram;
  };
  std::shared_ptr<const FirstRound> first_round(const Context& context, const Question& question) const;

  Model model_;
  const double* y_;
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const FirstRound> last_;
};

}  // namespace lmmcore
