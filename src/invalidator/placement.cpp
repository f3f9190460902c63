// Chooses the postings of one read. A choice costs its postings plus the reads that are there already, so reads spread
// out over whichever tests tell them apart.
#include "invalidator/path.hpp"
#include "invalidator/terms.hpp"

extern "C" {
#include <utils/builtins.h>
}

namespace cachematic::invalidator {

namespace {

using pg::Presence;
using pg::Value;

constexpr std::size_t kTwoSidedCost = 16;
constexpr std::size_t kOneSidedCost = 200;
constexpr std::size_t kFilterCost = 2000;

struct Place {
  const Path* path;
  bool filter;
  uint32 value;
  std::array<Value, 2> ends;  // for a range index
};

struct Choice {
  bool possible;
  std::size_t cost;
  pg::Array<Place> places;  // none if no row can pass, as when a value is null

  void add_hash(const Path& path, uint32 hash) {
    places.push({&path, false, hash, {}});
    cost += 1 + path.index->count(hash);
  }
  void add_interval(const Path& path, Value low, Value high, std::size_t expected) {
    places.push({&path, false, 0, {low, high}});
    cost += expected;
  }
};

constexpr Choice kImpossible{};
constexpr Choice kNoPlaces{true, 0, {}};

Choice under_all(const Path& path, terms::Terms terms) {
  Choice choice = kNoPlaces;
  terms.sort_unique();
  for (const uint32 term : terms) choice.add_hash(path, term);
  return choice;
}

Choice under_rarest(const Path& path, const terms::Terms& terms) {
  if (terms.empty()) return kImpossible;
  Choice choice = kNoPlaces;
  choice.add_hash(path, *std::ranges::min_element(terms, {}, [&](uint32 term) { return path.index->count(term); }));
  return choice;
}

// From the prefix to the next text of its length, in the order of bytes.
Choice under_prefix(const Path& path, std::string_view prefix) {
  if (prefix.empty()) return kImpossible;
  const auto text_of = [](std::string_view bytes) {
    return cstring_to_text_with_len(bytes.data(), static_cast<int>(bytes.size()));
  };
  Value high{};
  if (const std::size_t last = prefix.find_last_not_of('\xFF'); last != std::string_view::npos) {
    text* next = text_of(prefix.substr(0, last + 1));
    reinterpret_cast<unsigned char*>(VARDATA(next))[last]++;
    high = {Presence::kKnown, PointerGetDatum(next)};
  }
  Choice choice = kNoPlaces;
  choice.add_interval(path, {Presence::kKnown, PointerGetDatum(text_of(prefix))}, high,
                      prefix.size() >= 3 ? 4 : kOneSidedCost);
  return choice;
}

Choice under_gram(const Path& path, const pg::Array<std::string_view>& fragments) {
  const std::size_t longest = std::ranges::max_element(fragments, {}, &std::string_view::size)->size();
  terms::Terms grams;
  if (longest == 0) return kImpossible;
  const std::size_t length_class =
      std::ranges::upper_bound(terms::kGramLengths, longest) - terms::kGramLengths.begin() - 1;
  for (const std::string_view fragment : fragments) terms::add_grams(grams, fragment, length_class);
  return under_rarest(path, grams);
}

class Placer {
 public:
  Placer(Evaluator& evaluator, const char* values) : evaluator_(evaluator), values_(values) {}
  Choice choose(const Path& path);

 private:
  Value operand(const Path& path, std::size_t n);
  Choice best_of(const Path& path);
  Choice all_of(const Path& path);
  Choice equal(const Path& path);
  Choice key_set(const Path& path);
  Choice range(const Path& path);
  Choice bound(const Path& path);
  Choice search(const Path& path);

  Evaluator& evaluator_;
  const char* values_;
};

Value Placer::operand(const Path& path, std::size_t n) {
  const Expression& expression = path.operands[n];
  if (expression.state == nullptr || !evaluator_.knows(expression.arguments)) return {};
  const NullableDatum value = evaluator_.evaluate(expression, nullptr);
  return {value.isnull ? Presence::kNull : Presence::kKnown, value.value};
}

Choice Placer::best_of(const Path& path) {
  Choice best = kImpossible;
  for (const Path* part : path.parts) {
    if (best.possible && best.cost <= static_cast<std::size_t>(part->handicap) + 1) continue;
    const Choice choice = choose(*part);
    if (choice.possible && (!best.possible || choice.cost < best.cost)) best = choice;
  }
  return best;
}

Choice Placer::all_of(const Path& path) {
  Choice all = kNoPlaces;
  for (const Path* part : path.parts) {
    const Choice choice = choose(*part);
    if (!choice.possible) return kImpossible;
    all.cost += choice.cost;
    all.places.append(choice.places.data(), choice.places.size());
  }
  return all;
}

Choice Placer::equal(const Path& path) {
  uint32 hash = 0;
  for (std::size_t n = 0; n < path.operands.size(); n++) {
    const Value value = operand(path, n);
    if (value.presence != Presence::kKnown) return value.presence == Presence::kNull ? kNoPlaces : kImpossible;
    hash = combine(hash, DatumGetUInt32(value.datum));
  }
  Choice choice = kNoPlaces;
  choice.add_hash(path, hash);
  return choice;
}

Choice Placer::key_set(const Path& path) {
  const Value value = evaluator_.argument(path.argument);
  if (value.presence != Presence::kKnown) return kImpossible;
  const core::KeySet keys(pg::payload(value.datum));
  Choice choice = kNoPlaces;
  for (std::size_t i = 0; keys.exact() && i < keys.size(); i++) choice.add_hash(path, keys[i]);
  if (!keys.exact()) {
    choice.places.push({&path, true, static_cast<uint32>(DatumGetPointer(value.datum) - values_), {}});
    choice.cost = kFilterCost;
  }
  return choice;
}

Choice Placer::range(const Path& path) {
  std::array ends{operand(path, 0), operand(path, 1)};
  std::size_t known = 0;
  for (Value& end : ends) {
    if (end.presence == Presence::kNull) return kNoPlaces;
    if (end.presence == Presence::kUnknown) continue;
    if (path.storage.length == -1) end.datum = PointerGetDatum(PG_DETOAST_DATUM(end.datum));
    known++;
  }
  if (known == 0) return kImpossible;
  Choice choice = kNoPlaces;
  choice.add_interval(path, ends[0], ends[1], known == 2 ? kTwoSidedCost : kOneSidedCost);
  return choice;
}

Choice Placer::bound(const Path& path) {
  const Value last = evaluator_.argument(path.argument);
  // Nulls that come last have every other row before them.
  if (last.presence == Presence::kUnknown || (last.presence == Presence::kNull && !path.nulls_first))
    return kImpossible;
  Choice choice = kNoPlaces;
  if (path.nulls_first) choice.places.push({path.parts[1], false, terms::kNull, {}});
  if (last.presence == Presence::kKnown)
    choice.add_interval(*path.parts[0], path.descending ? last : Value{}, path.descending ? Value{} : last, 0);
  choice.cost = kOneSidedCost;
  return choice;
}

Choice Placer::search(const Path& path) {
  const Value value = operand(path, 0);
  if (value.presence != Presence::kKnown) return value.presence == Presence::kNull ? kNoPlaces : kImpossible;
  const auto text = [&] { return pg::payload(PointerGetDatum(PG_DETOAST_DATUM(value.datum))); };
  terms::Terms terms;
  switch (path.kind) {
    case Path::kPrefix:
      return under_prefix(path, text());
    case Path::kLikePrefix:
      return under_prefix(path, terms::like_fragments(text())[0]);
    case Path::kLikeGram:
      return under_gram(path, terms::like_fragments(text()));
    case Path::kJsonContains:
      terms::add_json_leaves(terms, value.datum);
      break;
    case Path::kJsonKey:
      terms.push(terms::json_key(text()));
      break;
    default:
      terms::add_elements(terms, value.datum, path.function, path.collation);
  }
  return path.kind == Path::kAnyElement ? under_all(path, terms) : under_rarest(path, terms);
}

Choice Placer::choose(const Path& path) {
  Choice choice = kNoPlaces;
  switch (path.kind) {
    case Path::kBestOf:
      return best_of(path);
    case Path::kAllOf:
      return all_of(path);
    case Path::kEverything:
    case Path::kNull:
      choice.add_hash(path, path.kind == Path::kNull ? terms::kNull : 0);
      break;
    case Path::kEqual:
      choice = equal(path);
      break;
    case Path::kKeySet:
      choice = key_set(path);
      break;
    case Path::kRange:
      choice = range(path);
      break;
    case Path::kBound:
      choice = bound(path);
      break;
    default:
      choice = search(path);
  }
  choice.cost += path.handicap;
  return choice;
}

}  // namespace

pg::Array<Posting> place(const Path& path, Evaluator& evaluator, const char* values, pg::Buffer& bytes) {
  pg::Array<Posting> postings;
  for (const Place& place : Placer(evaluator, values).choose(path).places) {
    Posting& posting = postings.push({place.path->index->number, place.filter ? 1U : 0U, place.value});
    if (place.path->key.kind != IndexKey::kRange) continue;
    posting.value = bytes.size();
    for (const Value end : place.ends) {
      // If an end cannot be compared, as for want of a collation, let it fail now and not inside the tree.
      if (end.presence == Presence::kKnown && place.path->function != nullptr) {
        FunctionCall2Coll(place.path->function, place.path->key.collation, end.datum, end.datum);
      }
      pg::put_value(bytes, place.path->storage, end);
    }
  }
  return postings;
}

}  // namespace cachematic::invalidator
