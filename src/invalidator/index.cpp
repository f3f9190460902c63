#include "core/interval_tree.hpp"
// The server's headers go last.
#include "invalidator/index.hpp"
#include "invalidator/terms.hpp"

extern "C" {
#include <utils/fmgroids.h>
#include <utils/lsyscache.h>
}

namespace cachematic::invalidator {

namespace {

class HashIndex final : public Index {
 public:
  explicit HashIndex(const IndexKey& key) : Index(key), kind_(key.kind), collation_(key.collation) {
    if (kind_ == IndexKey::kElements) memory_.fill([&] { fmgr_info(key.parts[0], &element_hash_); });
  }

  void add(Read* read, Posting posting) override {
    if (posting.filter != 0) return reads_.add(filter_of(read, posting), read);
    reads_.add(posting.value, read);
    grams_.at(terms::gram_class(posting.value))++;
  }

  void remove(Read* read, Posting posting) override {
    if (posting.filter != 0) return reads_.remove(filter_of(read, posting), read);
    reads_.remove(posting.value, read);
    grams_.at(terms::gram_class(posting.value))--;
  }

  std::size_t count(uint32 hash) const override { return reads_.count(hash); }

 private:
  static core::KeySet filter_of(const Read* read, Posting posting) {
    return core::KeySet(pg::payload(PointerGetDatum(read->bytes() + posting.value)));
  }

  uint32 combined_hash(TupleTableSlot* row, Evaluator& evaluator) const {
    uint32 hash = 0;
    for (const Expression& expression : expressions_) {
      const NullableDatum value = evaluator.evaluate(expression, row);
      if (value.isnull) return terms::kNull;
      hash = combine(hash, DatumGetUInt32(value.value));
    }
    return hash;
  }

  // Removes the terms from `from` on that have no read.
  void keep_posted(terms::Terms& terms, std::size_t from) const {
    const auto unused = [&](uint32 term) { return reads_.count(term) == 0; };
    terms.resize(std::remove_if(terms.begin() + from, terms.end(), unused) - terms.begin());
  }

  // Piece by piece, so that the terms grow with the number of reads and not with the text.
  void add_posted_grams(terms::Terms& terms, std::string_view text) const {
    constexpr std::size_t kPiece = 16384;
    std::size_t distinct = 0;
    for (std::size_t n = 0; n < terms::kGramLengths.size(); n++) {
      for (std::size_t at = 0; grams_.at(n) != 0 && at < text.size(); at += kPiece) {
        const std::size_t from = terms.size();
        terms::add_grams(terms, text.substr(at, kPiece + terms::kGramLengths.at(n) - 1), n);
        keep_posted(terms, from);
        if (terms.size() < 2 * distinct + kPiece) continue;
        terms.sort_unique();
        distinct = terms.size();
      }
    }
  }

  void probe(TupleTableSlot* row, Evaluator& evaluator, Candidates& found) override {
    if (kind_ == IndexKey::kEverything || kind_ == IndexKey::kHashes)
      return reads_.find(combined_hash(row, evaluator), found);
    const NullableDatum value = evaluator.evaluate(expressions_[0], row);
    if (value.isnull) return;
    terms::Terms terms;
    if (kind_ == IndexKey::kElements) terms::add_elements(terms, value.value, &element_hash_, collation_);
    if (kind_ == IndexKey::kJsonLeaves) terms::add_json_leaves(terms, value.value);
    if (kind_ == IndexKey::kJsonKeys) terms::add_json_keys(terms, value.value);
    if (kind_ == IndexKey::kGrams) {
      add_posted_grams(terms, pg::payload(PointerGetDatum(PG_DETOAST_DATUM_PACKED(value.value))));
    } else {
      keep_posted(terms, 0);
    }
    // A term that a long text repeats must not bring its reads each time.
    terms.sort_unique();
    for (const uint32 term : terms) reads_.find(term, found);
  }

  void find_all(Candidates& found) const override { reads_.find_all(found); }

  IndexKey::Kind kind_;
  Oid collation_;
  FmgrInfo element_hash_{};
  HashedReads reads_;
  std::array<std::size_t, 8> grams_{};  // postings by class of length; meaningful for kGrams
};

// The widths in bits of the two operands, if the comparison is one of signed integers.
std::optional<std::array<unsigned, 2>> integer_widths(Oid comparison) {
  switch (comparison) {
    case F_BTINT4CMP:
    case F_DATE_CMP:
      return {{32, 32}};
    case F_BTINT8CMP:
    case F_TIME_CMP:
    case F_TIMESTAMP_CMP:
    case F_TIMESTAMPTZ_CMP:
      return {{64, 64}};
    case F_BTINT84CMP:
      return {{64, 32}};
    case F_BTINT48CMP:
      return {{32, 64}};
    default:
      return std::nullopt;
  }
}

struct IntegerOrder {
  std::array<unsigned, 2> widths;

  static int64 widen(Datum value, unsigned width) { return width == 32 ? DatumGetInt32(value) : DatumGetInt64(value); }
  static int compare(int64 a, int64 b) { return static_cast<int>(a > b) - static_cast<int>(a < b); }
  int bounds(Datum a, Datum b) const { return compare(widen(a, widths[1]), widen(b, widths[1])); }
  int point(Datum value, Datum end) const { return compare(widen(value, widths[0]), widen(end, widths[1])); }
};

struct FamilyOrder {
  FmgrInfo* functions;  // for point(), then bounds()
  Oid collation;

  int bounds(Datum a, Datum b) const {
    return pg::call([&] { return DatumGetInt32(FunctionCall2Coll(&functions[1], collation, a, b)); });
  }
  // A stab holds nothing with a destructor, and runs inside a guard.
  int point(Datum value, Datum end) const {
    return DatumGetInt32(FunctionCall2Coll(&functions[0], collation, value, end));
  }
};

template <class Order>
class RangeIndex final : public Index {
 public:
  explicit RangeIndex(const IndexKey& key) : Index(key), tree_(order_for(key)) {
    memory_.fill([&] {
      get_typlenbyval(key.parts[2], &ends_.length, &ends_.by_value);
      toastable_ = get_typlen(exprType(pg::nth<Node>(key.expressions, 0))) == -1;
    });
  }

  void add(Read* read, Posting posting) override { tree_.insert(interval_of(read, posting), read); }
  void remove(Read* read, Posting posting) override { tree_.erase(interval_of(read, posting), read); }

 private:
  Order order_for(const IndexKey& key) {
    Order order{};
    if constexpr (std::is_same_v<Order, IntegerOrder>) {
      order.widths = integer_widths(key.parts[0]).value();
    } else {
      memory_.fill([&] {
        order = {pg::make<FmgrInfo>(2), key.collation};
        for (const int n : {0, 1}) fmgr_info(key.parts.at(n), &order.functions[n]);
      });
    }
    return order;
  }

  core::Interval interval_of(const Read* read, Posting posting) const {
    const char* at = read->bytes() + posting.value;
    const auto next = [&]() -> std::optional<Datum> {
      const pg::Value end = pg::get_value(at, ends_);
      return end.presence == pg::Presence::kKnown ? std::optional(end.datum) : std::nullopt;
    };
    return {next(), next()};
  }

  void probe(TupleTableSlot* row, Evaluator& evaluator, Candidates& found) override {
    const NullableDatum value = evaluator.evaluate(expressions_[0], row);
    if (value.isnull) return;
    tree_.stab(toastable_ ? PointerGetDatum(PG_DETOAST_DATUM(value.value)) : value.value,
               [&](Read* read) { found.push_back(read); });
  }

  void find_all(Candidates& found) const override {
    tree_.visit_all([&](Read* read) { found.push_back(read); });
  }

  core::IntervalTree<Read, Order> tree_;
  pg::Storage ends_{};
  bool toastable_ = false;
};

}  // namespace

char* IndexKey::encode() const {
  return psprintf("%u %u %u %u %u %s", kind, collation, parts[0], parts[1], parts[2], nodeToString(expressions));
}

void HashedReads::add(core::KeySet keys, Read* read) {
  if (!keys.exact()) return filters_.add(keys, read);
  for (std::size_t i = 0; i < keys.size(); i++) add(keys[i], read);
}

void HashedReads::remove(core::KeySet keys, Read* read) {
  if (!keys.exact()) return filters_.remove(read);
  for (std::size_t i = 0; i < keys.size(); i++) remove(keys[i], read);
}

void HashedReads::find(uint32 hash, Candidates& found) const {
  const auto take = [&](Read* read) { found.push_back(read); };
  postings_.visit(hash, take);
  if (!filters_.empty()) filters_.visit(hash, take);
}

void HashedReads::find_all(Candidates& found) const {
  const auto take = [&](Read* read) { found.push_back(read); };
  postings_.visit_all(take);
  filters_.visit_all(take);
}

Index::Index(const IndexKey& key) {
  memory_.fill([&] {
    for (Node* node : pg::Each<Node>(pg::as<List>(copyObjectImpl(key.expressions)))) {
      columns_ = list_concat_unique_int(columns_, expressions_.push(Expression::compile(node)).columns);
    }
  });
}

std::unique_ptr<Index> Index::make(const IndexKey& key) {
  if (key.kind != IndexKey::kRange) return std::make_unique<HashIndex>(key);
  if (integer_widths(key.parts[0])) return std::make_unique<RangeIndex<IntegerOrder>>(key);
  return std::make_unique<RangeIndex<FamilyOrder>>(key);
}

void Index::find(const Row& row, Evaluator& evaluator, Candidates& found) {
  evaluator.reset();
  if (!row.knows(columns_) || !evaluator.attempt([&] { probe(row.slot, evaluator, found); })) find_all(found);
}

}  // namespace cachematic::invalidator
