// Eigen's AMD reads a node's whole list each time that it eliminates a neighbour. That is slow beside hubs,
// such as sires and herds. So the nodes of low degree go first, in rounds that read each list once.
#include "linalg/ordering.h"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>

#include "linalg/lists.h"

namespace lmmcore {
namespace {

// A round takes nodes from this share of the lowest degrees. Rounds go on while those are at most this, and
// while they take at least this share of the nodes.
constexpr double kLowShare = 0.3, kLeastProgress = 0.02;
constexpr int kMostLowDegree = 64;
// There are hubs if the mean degree at the end of an edge is so many times the low one, among so many edges.
constexpr double kHubRatio = 16, kManyEdges = 1e5;

// The nodes that are not yet eliminated, with the fill so far.
struct Remainder {
  Lists neighbours;
  std::vector<int> names;

  int low_degree() const {
    std::vector<Index> degrees(names.size());
    for (int node = 0; node < neighbours.size(); ++node) degrees[node] = neighbours.length(node);
    const auto low = degrees.begin() + static_cast<Index>(kLowShare * count_of(degrees));
    std::nth_element(degrees.begin(), low, degrees.end());
    return static_cast<int>(*low);
  }

  bool has_hubs() const {
    const double edges = static_cast<double>(neighbours.items.size());
    double squares = 0;
    for (int node = 0; node < neighbours.size(); ++node) squares += std::pow(neighbours.length(node), 2);
    return edges >= kManyEdges && squares >= kHubRatio * edges * std::max(low_degree(), 1);
  }
};

// Eliminates nodes of at most this degree, of which no two are neighbours, and appends them to the order.
Remainder eliminate_round(const Remainder& before, int most, std::vector<int>& order) {
  enum class State : char { free, gone, beside_gone };
  const Lists& neighbours = before.neighbours;
  const int count = neighbours.size();
  std::vector<State> states(count, State::free);
  const Lists by_degree = sort_into_lists(most + 1, [&](auto put) {
    for (int node = 0; node < count; ++node) {
      if (neighbours.length(node) <= most) put(neighbours.length(node), node);
    }
  });
  for (const int node : by_degree.items) {
    if (states[node] != State::free) continue;
    states[node] = State::gone;
    order.push_back(before.names[node]);
    neighbours.for_each(node, [&](int other) { states[other] = State::beside_gone; });
  }

  Remainder after;
  std::vector<int> number(count), seen_by(count, -1);
  for (int node = 0; node < count; ++node) {
    number[node] = count_of(after.names);
    if (states[node] != State::gone) after.names.push_back(before.names[node]);
  }
  after.neighbours.items.reserve(neighbours.items.size());
  for (int node = 0; node < count; ++node) {
    if (states[node] == State::gone) continue;
    seen_by[node] = node;
    const auto meet = [&](int other) {
      if (seen_by[other] != node) after.neighbours.items.push_back(number[other]);
      seen_by[other] = node;
    };
    neighbours.for_each(node, [&](int other) {
      states[other] == State::gone ? neighbours.for_each(other, meet) : meet(other);
    });
    after.neighbours.close();
  }
  return after;
}

void append_by_amd(const Remainder& rest, std::vector<int>& order) {
  const int count = rest.neighbours.size();
  Eigen::SparseMatrix<char, Eigen::ColMajor, int> lower(count, count);
  lower.reserve(std::ssize(rest.neighbours.items) / 2 + count);
  std::vector<int> later;
  for (int node = 0; node < count; ++node) {
    later.assign(1, node);
    rest.neighbours.for_each(node, [&](int other) {
      if (other > node) later.push_back(other);
    });
    std::sort(later.begin(), later.end());
    lower.startVec(node);
    for (const int other : later) lower.insertBack(other, node) = 1;
  }
  lower.finalize();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> permutation;
  Eigen::AMDOrdering<int>()(lower.selfadjointView<Eigen::Lower>(), permutation);
  for (const int node : permutation.indices()) order.push_back(rest.names[node]);
}

}  // namespace

std::vector<int> minimum_degree_order(const Context& context, const Graph& graph, int count) {
  Remainder rest;
  for (int node = 0; node < count; ++node) {
    std::copy_if(graph.neighbours.begin() + graph.start[node],
                 graph.neighbours.begin() + graph.start[node + 1], std::back_inserter(rest.neighbours.items),
                 [&](int other) { return other < count; });
    rest.neighbours.close();
    rest.names.push_back(node);
  }
  std::vector<int> order;
  for (bool goes_on = rest.has_hubs(); goes_on;) {
    context.poll();
    const int before = count_of(rest.names), most = rest.low_degree();
    if (most > kMostLowDegree) break;
    rest = eliminate_round(rest, most, order);
    goes_on = !rest.names.empty() && before - count_of(rest.names) >= kLeastProgress * before;
  }
  if (!rest.names.empty()) append_by_amd(rest, order);
  return order;
}

}  // namespace lmmcore
