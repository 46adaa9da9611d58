// A classifier that vhbb-decorr $version exported. It needs C++17 and no library, and any thread may call it.
//
// The functions at the end of this file take the columns that `columns` lists, in that order:
//   score     NaN for an event that has none: a value is not finite, or the event is in none of the groups.
//   category  the number of thresholds that the score reaches, or -1. Only a model with categories has it.
//   fold      the event's fold.
// A model that trained on a third of the simulation gives that third no score. For collision data and new
// samples, call unseen::score and unseen::category.
#ifndef VHBB_DECORR_$digest
#define VHBB_DECORR_$digest

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <limits>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

// Each model has a namespace to itself, so that a linker cannot take one for another.
namespace vhbb_model_$digest {

using Key = std::uint64_t;
using Place = std::size_t;  // where an array starts in one of the model's pools
using Row = std::array<double, $count>;
constexpr int widest = $widest;
constexpr double nan = std::numeric_limits<double>::quiet_NaN();

struct Input { int column; double low, high; bool log; double mean, scale; };
struct Gap { int column; double stand_in; std::vector<double> placeholders; };
struct Layer { int inputs, outputs; Place weights, biases; };
struct Forest { int trees, depth; Place features, cuts, leaves; };
struct Axis { int column, size; Place knots; };  // the column -1 is the score
struct Step { std::vector<Axis> axes; Place table; double low, high; };
struct Network {
  std::vector<Input> inputs;
  std::vector<Gap> gaps;
  std::vector<int> flagged;
  std::vector<Layer> layers;
  int gaussians;
  Key seed;
  Forest forest;
  std::vector<Step> steps;
};
struct Group { std::vector<Network> networks; std::vector<std::vector<double>> thresholds; };
struct Model {
  std::vector<float> singles;
  std::vector<double> doubles;
  std::vector<std::int32_t> integers;
  std::vector<Group> groups;
};

// Little-endian numbers in base 64. A compiler reads a million numbers far quicker as text.
template <class T>
std::vector<T> decoded(std::initializer_list<std::string_view> lines) {
  std::vector<T> numbers;
  std::conditional_t<sizeof(T) == 8, std::uint64_t, std::uint32_t> word = 0;
  unsigned pending = 0, bits = 0, bytes = 0;
  for (std::string_view line : lines)
    for (char c : line) {
      pending = pending << 6 | unsigned(c >= 'a' ? c - 'a' + 26 : c >= 'A' ? c - 'A' : c >= '0' ? c - '0' + 52 : 62 + (c == '/'));
      if ((bits += 6) < 8) continue;
      word |= decltype(word)(pending >> (bits -= 8) & 255) << 8 * bytes;
      if (++bytes < sizeof(T)) continue;
      std::memcpy(&numbers.emplace_back(), &word, sizeof(T));
      word = bytes = 0;
    }
  return numbers;
}

inline const Model& model() {
  static const Model once = [] {
    Model made;
$data
    return made;
  }();
  return once;
}

// By the bits, because -ffast-math takes every number for finite.
inline Key magnitude(double value) {
  Key bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits << 1 >> 1;
}
inline bool is_finite(double value) { return magnitude(value) < 0x7FF0000000000000; }
inline bool is_nan(double value) { return magnitude(value) > 0x7FF0000000000000; }

inline Key mix(Key z) {
  z += $mix0;
  z = (z ^ z >> 30) * $mix1;
  z = (z ^ z >> 27) * $mix2;
  return z ^ z >> 31;
}

inline Key event_key(Key run, Key lumi, Key event) { return mix(mix(mix(run) ^ lumi) ^ event); }

// A value's part in the key of a row that has no event number.
inline Key word(double value) {
  const double largest = std::numeric_limits<float>::max();
  const double single = float(is_nan(value) ? -largest : std::clamp(value, -largest, largest));
  const int exponent = int(std::rint(std::log2(std::max(std::abs(single), $smallest))));
  return Key(std::int64_t(std::rint(std::ldexp(single, $mantissa_bits - exponent))) * $exponent_span + exponent);
}

inline int fold_of(Key key) { return int((mix(key ^ $fold_salt) >> 32) * $folds >> 32); }

inline double normal_quantile(double p) {
  static constexpr double centre[2][6] = $centre;
  static constexpr double tail[2][6] = $tail;
  const double q = p - 0.5;
  const bool is_central = std::abs(q) <= $central;
  const double x = is_central ? q * q : std::sqrt(-2 * std::log(std::min(p, 1 - p)));
  const auto& factors = is_central ? centre : tail;
  double top = 0, low = 0;
  for (int power = 0; power < 6; ++power) top = top * x + factors[0][power], low = low * x + factors[1][power];
  return is_central ? q * top / low : std::copysign(top / low, q);
}

// The head holds the Gaussians' means, their raw widths, and the logits of all but the first.
inline double drawn_logit(const float* head, int gaussians, Key key, Key seed) {
  const Key bits = mix(mix(key) ^ mix(seed ^ $draw_salt));
  const double uniform = (double(bits & 0xFFFFFFFF) + 0.5) / 0x1p32, place = (double(bits >> 32) + 0.5) / 0x1p32;
  const auto logit = [&](int index) { return index ? double(head[2 * gaussians + index - 1]) : 0.0; };
  double top = 0, total = 0, running = 0;
  for (int index = 1; index < gaussians; ++index) top = std::max(top, logit(index));
  for (int index = 0; index < gaussians; ++index) total += std::exp(logit(index) - top);
  int chosen = 0;
  while (chosen + 1 < gaussians && (running += std::exp(logit(chosen) - top)) < uniform * total) ++chosen;
  const double raw = head[gaussians + chosen];
  const double width = std::max(raw, 0.0) + std::log(1 + std::exp(-std::abs(raw))) + $min_width;
  return head[chosen] + width * normal_quantile(place);
}

inline std::array<float, widest> forward(const Model& all, const Network& network, std::array<float, widest> x) {
  for (const Layer& layer : network.layers) {
    std::array<float, widest> y{};
    std::copy_n(all.singles.data() + layer.biases, layer.outputs, y.begin());
    for (int input = 0; input < layer.inputs; ++input) {
      const float* weights = all.singles.data() + layer.weights + Place(input * layer.outputs);
      const double value = x[input];
      if (value == 0) continue;
      // Rounded once, as by the fused multiply-add that Python's scores come from.
      for (int output = 0; output < layer.outputs; ++output) y[output] = float(y[output] + weights[output] * value);
    }
    if (&layer != &network.layers.back())
      for (float& value : y) value = std::max(value, 0.0f);
    x = y;
  }
  return x;
}

inline double forest_logit(const Model& all, const Forest& forest, const float* seen) {
  const std::int32_t* feature = all.integers.data() + forest.features;
  const float *cut = all.singles.data() + forest.cuts, *leaves = all.singles.data() + forest.leaves;
  double total = 0;
  for (int tree = 0; tree < forest.trees; ++tree) {
    int leaf = tree;
    for (int level = 0; level < forest.depth; ++level) leaf = 2 * leaf + (seen[*feature++] > *cut++);
    total += leaves[leaf];
  }
  return total;
}

// Linear between the knots, from the axis `index` on, and constant beyond them.
inline double interpolated(const Model& all, const Step& step, const Row& row, double score, Place index = 0, Place cell = 0) {
  if (index == step.axes.size()) return all.doubles[step.table + cell];
  const Axis& axis = step.axes[index];
  const double* knots = all.doubles.data() + axis.knots;
  const double value = std::clamp(axis.column < 0 ? score : row[axis.column], knots[0], knots[axis.size - 1]);
  const auto below = std::upper_bound(knots + 1, knots + axis.size, value) - knots - 1;
  cell = cell * Place(axis.size) + Place(below);
  const double lower = interpolated(all, step, row, score, index + 1, cell);
  if (value == knots[below]) return lower;
  const double share = (value - knots[below]) / (knots[below + 1] - knots[below]);
  return (1 - share) * lower + share * interpolated(all, step, row, score, index + 1, cell + 1);
}

struct Event { Row row; Key key; int group; };

inline double score_of(Event event, bool unseen) {
  const int fold = fold_of(event.key);
  if (event.group < 0 || ($withholds && !unseen && fold == 0)) return nan;
  const Model& all = model();
  const std::vector<Network>& networks = all.groups[event.group].networks;
  const Network& network = networks[networks.size() > 1 ? fold : 0];
  Row& row = event.row;
  std::array<bool, $count> missing{};
  for (const Gap& gap : network.gaps) {
    bool& is_missing = missing[gap.column] = is_nan(row[gap.column]);
    for (double mark : gap.placeholders) is_missing |= std::abs(row[gap.column] - mark) <= $tolerance * std::abs(mark);
    if (is_missing) row[gap.column] = gap.stand_in;
  }
  if (!std::all_of(row.begin(), row.end(), is_finite)) return nan;

  std::array<float, widest> seen{};
  float* next = seen.data();
  for (const Input& input : network.inputs) {
    const double value = std::clamp(row[input.column], input.low, input.high);
    *next++ = float(((input.log ? std::log(value) : value) - input.mean) / input.scale);
  }
  for (int column : network.flagged) *next++ = missing[column];
  const std::array<float, widest> head = forward(all, network, seen);
  double logit = network.gaussians ? drawn_logit(head.data(), network.gaussians, event.key, network.seed) : head[0];
  if (network.forest.trees) logit = (logit + forest_logit(all, network.forest, seen.data())) / 2;
  double score = 1 / (1 + std::exp(-logit));
  for (const Step& step : network.steps) score = std::clamp(interpolated(all, step, row, score), step.low, step.high);
  return score;
}

inline int category_of(const Event& event, bool unseen) {
  const double score = score_of(event, unseen);
  if (is_nan(score)) return -1;
  const auto& rows = model().groups[event.group].thresholds;
  const std::vector<double>& edges = rows.at(rows.size() > 1 ? fold_of(event.key) : 0);
  return int(std::count_if(edges.begin(), edges.end(), [score](double edge) { return score >= edge; }));
}

inline Event event_of($parameters) {
  return {{$row}, $key, $group};
}

}  // namespace vhbb_model_$digest

namespace $namespace {

static const std::vector<std::string> columns = $columns;

$functions

}  // namespace $namespace

#endif
