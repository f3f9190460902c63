#include "invalidator/template.hpp"

extern "C" {
#include <utils/lsyscache.h>
}

namespace cachematic::invalidator {

Template::Template(std::string_view encoded) : text(encoded) {
  memory_.fill([&] { compile(); });
  used = mask_of(form.columns) | kRowItself | (form.any_update ? kAnyUpdate : 0);
}

void Template::compile() {
  form = pg::Form::decode(text.c_str());
  for (const auto* argument : pg::Each<Param>(form.arguments)) {
    pg::Storage& storage = storage_.push({});
    get_typlenbyval(argument->paramtype, &storage.length, &storage.by_value);
  }
  for (Node* condition : pg::Each<Node>(form.conditions)) conditions_.push(Expression::compile(condition));
  for (const List* node : pg::Each<List>(form.key_tests)) {
    const pg::KeyTest test = pg::KeyTest::of(node);
    key_tests_.push({Expression::compile(pg::as<Node>(test.hash)), test.set->paramid});
  }
  for (const List* keys : pg::Each<List>(form.bounds)) {
    pg::Array<BoundKey>& bound = bounds_.push({});
    for (const List* node : pg::Each<List>(keys)) {
      const pg::BoundKey key = pg::BoundKey::of(node);
      SortSupportData& order = bound.push({Expression::compile(key.expression), key.last->paramid, {}}).order;
      order.ssup_cxt = CurrentMemoryContext;
      order.ssup_collation = key.last->paramcollid;
      order.ssup_nulls_first = key.order->nulls_first;
      PrepareSortSupportFromOrderingOp(key.order->sortop, &order);
    }
  }
  path = plan_paths(form);
}

std::string_view Template::bind(std::string_view values, Evaluator& evaluator) const {
  return values.substr(evaluator.bind(storage_.span(), values.data()) - values.data());
}

// A row that ties with the last is within: it could have come in its place.
Template::Truth Template::within(const pg::Array<BoundKey>& bound, const Row& row, Evaluator& evaluator) {
  for (BoundKey& key : bound) {
    const pg::Value last = evaluator.argument(key.last);
    if (last.presence == pg::Presence::kUnknown) break;
    if (!row.knows(key.expression.columns)) return Truth::kMaybe;
    const NullableDatum value = evaluator.evaluate(key.expression, row.slot);
    const int order =
        ApplySortComparator(value.value, value.isnull, last.datum, last.presence == pg::Presence::kNull, &key.order);
    if (order != 0) return order < 0 ? Truth::kYes : Truth::kNo;
  }
  return Truth::kYes;
}

// Conditions go in the plan's order, so that one that would fail in the query fails here.
Template::Truth Template::test(const Row& row, Evaluator& evaluator) const {
  Truth truth = Truth::kYes;
  for (const Expression& condition : conditions_) {
    if (!row.knows(condition.columns) || !evaluator.knows(condition.arguments)) {
      truth = Truth::kMaybe;
      continue;
    }
    const NullableDatum result = evaluator.evaluate(condition, row.slot);
    if (result.isnull || !DatumGetBool(result.value)) return Truth::kNo;
  }
  for (const KeyTest& test : key_tests_) {
    const pg::Value set = evaluator.argument(test.set);
    if (set.presence != pg::Presence::kKnown) continue;
    if (!row.knows(test.hash.columns)) {
      truth = Truth::kMaybe;
      continue;
    }
    const NullableDatum hash = evaluator.evaluate(test.hash, row.slot);
    if (hash.isnull || !core::KeySet(pg::payload(set.datum)).contains(DatumGetUInt32(hash.value))) return Truth::kNo;
  }
  for (const pg::Array<BoundKey>& bound : bounds_) {
    if (truth != Truth::kNo) truth = std::min(truth, within(bound, row, evaluator));
  }
  return truth;
}

Template::Truth Template::contains(const Row& row, Evaluator& evaluator) const {
  if (row.slot == nullptr) return Truth::kNo;
  Truth truth = Truth::kMaybe;
  return evaluator.attempt([&] { truth = test(row, evaluator); }) ? truth : Truth::kMaybe;
}

bool Template::affects_partial(std::string_view returned, const Change& change, Evaluator& evaluator) const {
  const auto form_of_rows = static_cast<pg::Returned>(returned[0]);
  const std::string_view rows = returned.substr(1);
  const std::optional<uint32> identity = change.identity();
  bool had_row = form_of_rows == pg::Returned::kUnknown || (!identity && !rows.empty());
  if (identity && form_of_rows == pg::Returned::kKeySet) had_row = core::KeySet(rows).contains(*identity);
  if (identity && form_of_rows == pg::Returned::kListed) {
    const std::span listed(reinterpret_cast<const pg::ReturnedRow*>(rows.data()),
                           rows.size() / sizeof(pg::ReturnedRow));
    const auto [first, last] = std::equal_range(listed.begin(), listed.end(), pg::ReturnedRow{*identity, 0},
                                                [](const auto& a, const auto& b) { return a.identity < b.identity; });
    const std::span same(first, last);
    had_row = !same.empty();
    // The row is as the scan saw it, in every column that the read uses.
    if (had_row && change.operation == Operation::kUpdate) {
      const uint64 digest = change.digest(form.columns);
      if (std::ranges::any_of(same, [&](const pg::ReturnedRow& row) { return row.digest == digest; })) return false;
    }
  }
  return (had_row && contains(change.old_row, evaluator) != Truth::kNo) ||
         contains(change.new_row, evaluator) != Truth::kNo;
}

bool Template::affects(std::string_view values, const Change& change, Evaluator& evaluator) const {
  if (!change.may_touch(used) || (!form.any_update && !change.may_touch(form.columns))) return false;
  evaluator.reset();
  const std::string_view returned = bind(values, evaluator);
  if (change.partial()) return affects_partial(returned, change, evaluator);
  const Truth before = contains(change.old_row, evaluator);
  if (before == Truth::kMaybe) return true;
  const Truth after = contains(change.new_row, evaluator);
  if (before == Truth::kYes && after == Truth::kYes) return form.any_update || change.may_touch(form.outputs);
  return before != Truth::kNo || after != Truth::kNo;
}

}  // namespace cachematic::invalidator
