// The installed interface on sleepstudy, whose file is the first argument. The figures are lmerTest's.
#include <lmmcore/lmmcore.h>

#include <cmath>
#include <cstdio>
#include <fstream>
#include <functional>
#include <source_location>

namespace {

using namespace lmmcore;

int num_failed = 0;

void expect(bool holds, std::source_location where = std::source_location::current()) {
  if (!holds) std::printf("line %u does not hold\n", static_cast<unsigned>(where.line()));
  num_failed += !holds;
}

bool is_near(double value, double wanted, double share = 1e-5) {
  return std::abs(value - wanted) <= share * std::abs(wanted);
}

bool is_refused(const std::string& phrase, const std::function<void()>& call) {
  try {
    call();
  } catch (const Error& error) {
    return std::string(error.what()).find(phrase) != std::string::npos;
  }
  return false;
}

struct Sleep {
  std::vector<double> reaction, days;
  Grouping subject;

  ModelColumns with_slopes() const {
    const std::vector<NamedColumn> line{{"Intercept"}, {"Days", days}};
    return {.num_rows = days.size(), .fixed = line, .random = {{subject, line}}};
  }
};

Sleep read_sleep(const char* path) {
  std::ifstream file(path);
  Sleep sleep;
  std::vector<std::string> subjects;
  std::string reaction, days, subject;
  std::getline(file, subject);
  while (std::getline(file, reaction, ',') && std::getline(file, days, ',') && std::getline(file, subject)) {
    sleep.reaction.push_back(std::stod(reaction));
    sleep.days.push_back(std::stod(days));
    subjects.push_back(subject.substr(0, 3));
  }
  sleep.subject = Grouping::from_labels("Subject", subjects);
  return sleep;
}

void test_estimates(const Sleep& sleep) {
  const Estimates fit = MixedModel(sleep.with_slopes(), 2).fit(sleep.reaction);  // it outlives its model
  expect(fit.converged() && fit.identified() && !fit.singular());
  expect(is_near(fit.criterion(), 1743.628272, 1e-9) && is_near(fit.sigma(), 25.59181589));
  expect(is_near(fit.coefficient("Days"), 10.46728596));
  expect(is_near(fit.coefficient_covariance("Days", "Intercept"), -1.451095627));
  expect(is_near(fit.effect_covariance("Subject", "Intercept", "Days"), 9.604335475));
  expect(is_near(fit.mode("Subject", "Days", "309"), -8.619703183));
  expect(is_near(fit.modes("Subject", "Intercept")[1], -40.39857692));

  const TTest days = fit.t_test("Days"), both = fit.t_test({{"Intercept", 1}, {"Days", -25}});
  expect(is_near(days.se, 1.545788932) && is_near(days.df, 17) && is_near(days.p, 3.263790020e-06));
  expect(is_near(both.t, -0.2559248382) && is_near(both.p, 0.8010799261));
  const FTest joint = fit.f_test({{{"Intercept", 1}, {"Days", -20}}, {{"Days", 1}}});
  expect(is_near(joint.f, 749.9597248) && joint.df_num == 2 && is_near(joint.df_den, 17));
  expect(is_near(joint.p, 2.634101727e-17, 1e-4));

  expect(is_refused("no 'days' among the fixed effects", [&] { fit.coefficient("days"); }));
  expect(is_refused("no '1' among the levels of 'Subject'", [&] { fit.mode("Subject", "Days", "1"); }));
  expect(is_refused("not independent", [&] { fit.f_test({{{"Days", 1}}, {{"Days", 3}}}); }));
}

void test_separate_terms_and_an_aliased_column(const Sleep& sleep) {
  ModelColumns columns = sleep.with_slopes();
  columns.fixed.push_back({"Again", sleep.days});
  columns.random = {{sleep.subject}, {sleep.subject, {{"Days", sleep.days}}}};
  const Estimates fit = MixedModel(columns).fit(sleep.reaction, {.restricted = false});
  expect(is_near(fit.criterion(), 1752.003255, 1e-9));
  expect(fit.effect_covariance("Subject", "Intercept", "Days") == 0 && std::isnan(fit.coefficient("Again")));
  expect(is_near(fit.t_test({{"Days", 1}, {"Again", 1}}).estimate, 10.46728596));
  expect(is_refused("not estimable", [&] { fit.t_test("Days"); }));
}

void test_a_known_sigma_gives_normal_tests() {
  const std::vector<double> y{1, 2, 0, 1};
  const TTest mean = MixedModel({.num_rows = 4, .sigma = 1.0}).fit(y).t_test("Intercept");
  expect(is_near(mean.t, 2) && is_near(mean.p, std::erfc(std::sqrt(2.0))));
}

void test_refusals(const Sleep& sleep) {
  const auto refuses = [&](const std::string& phrase, const std::function<void(ModelColumns&)>& spoil) {
    ModelColumns columns = sleep.with_slopes();
    spoil(columns);
    return is_refused(phrase, [&] { MixedModel(columns).fit(sleep.reaction); });
  };
  expect(refuses("has 179 values", [](ModelColumns& own) { own.fixed[1].values.pop_back(); }));
  expect(refuses("not finite in row 3", [](ModelColumns& own) { own.random[0].effects[1].values[3] = NAN; }));
  expect(refuses("the code 18", [](ModelColumns& own) { own.random[0].grouping.codes[0] = 18; }));
  expect(refuses("'spare' of 'Subject' has no rows",
                 [](ModelColumns& own) { own.random[0].grouping.levels.push_back("spare"); }));
  expect(refuses("given twice", [](ModelColumns& own) { own.fixed[1].name = "Intercept"; }));
  expect(refuses("must be positive", [](ModelColumns& own) { own.weights.assign(180, 0.0); }));
  expect(refuses("no residual variation", [&](ModelColumns& own) { own.fixed[1].values = sleep.reaction; }));
}

}  // namespace

int main(int count, char** arguments) {
  if (count != 2) return 2;
  const Sleep sleep = read_sleep(arguments[1]);
  test_estimates(sleep);
  test_separate_terms_and_an_aliased_column(sleep);
  test_a_known_sigma_gives_normal_tests();
  test_refusals(sleep);
  return num_failed > 0;
}
