// Applies row changes to a State. writing.cpp turns it into a value.
#include "maintain/state.hpp"

extern "C" {
#include <utils/numeric.h>
}

namespace cachematic::maintain {

namespace {

using invalidator::Change;

// Whether a condition that can be evaluated on what is known of the row rules it out.
bool ruled_out(const Program::Table& table, const invalidator::Row& row, Evaluator& evaluator) {
  return std::ranges::any_of(table.conditions, [&](const Expression& condition) {
    if (!row.knows(condition.columns)) return false;
    const NullableDatum result = evaluator.evaluate(condition, row.slot);
    return result.isnull || !DatumGetBool(result.value);
  });
}

}  // namespace

State::State(std::shared_ptr<Family> family, Holdings& holdings, Maintained& owner, std::int64_t limit)
    : family_(std::move(family)), rows_(*family_, holdings, owner), limit_(limit) {}

bool State::set_row(std::string_view key, std::string_view tuple) {
  HeldRow* row = rows_.find(key);
  if (row != nullptr && row->bytes() == tuple) return false;
  const auto target_key = program().target_key(tuple);
  if (row == nullptr) row = &rows_.add(key);
  if (program().recipe.method != Method::kCount) lines_.loosen(*row);
  rows_.fill(*row, tuple, target_key);
  return true;
}

void State::erase_row(HeldRow& row) {
  lines_.remove(row);
  rows_.erase(row);
}

void State::load(std::string_view rows, bool complete, std::string_view totals) {
  for (protocol::Reader in(rows); !in.done();) {
    const std::string_view row = aligned(in.bytes());
    set_row(program().key_of(0, row), row);
    if (!complete && in.done()) horizon_.assign(row.begin(), row.end());
  }
  holds_rows_ = totals.empty();
  for (protocol::Reader in(totals); !in.done();) {
    totals_.emplace_back().count = in.get<int64>();
    const std::string_view sum = in.bytes();
    totals_.back().sum.assign(sum.begin(), sum.end());
  }
}

pg::Buffer State::links_to_fetch() {
  pg::Buffer links;
  if (program().recipe.method != Method::kLink) return links;
  lines_.loosen_outdated_links();
  for (const HeldRow* link : lines_.loose()) {
    if (link->target != nullptr && !link->target->known) protocol::put_bytes(links, link->bytes());
  }
  return links;
}

bool State::within_horizon(TupleTableSlot* row, Evaluator& evaluator) {
  if (horizon_.empty()) return true;
  TupleTableSlot* last = program().open(0, {horizon_.data(), horizon_.size()});
  for (Program::SortKey& key : program().sort_keys) {
    const NullableDatum own = evaluator.evaluate(key.expression, row);
    const NullableDatum other = evaluator.evaluate(key.expression, last);
    if (const int order = ApplySortComparator(own.value, own.isnull, other.value, other.isnull, &key.order); order != 0)
      return order < 0;
  }
  return true;
}

Applied State::apply_to_rows(const Change& change, Evaluator& evaluator) {
  const Program::Table& table = program().tables[0];
  const auto old_key = key_in(change.old_row, table.source.key);
  if (change.old_row.slot != nullptr && !old_key) return Applied::kLost;
  const auto past_horizon = [&](const invalidator::Row& row) {
    return row.known != nullptr &&
           std::ranges::all_of(program().sort_keys,
                               [&](const Program::SortKey& key) { return row.knows(key.expression.columns); }) &&
           !within_horizon(row.slot, evaluator);
  };
  HeldRow* held = old_key ? rows_.find(*old_key) : nullptr;
  std::string_view tuple;
  if (change.new_row.slot != nullptr && !ruled_out(table, change.new_row, evaluator) && !past_horizon(change.new_row)) {
    TupleTableSlot* row = program().project(0, change.new_row, held != nullptr ? held->bytes() : "");
    if (row == nullptr) return Applied::kLost;
    if ((change.new_row.known == nullptr || program().passes(0, row, evaluator)) && within_horizon(row, evaluator))
      tuple = flatten(row);
  }
  const std::string_view new_key = tuple.empty() ? "" : program().key_of(0, tuple);
  const bool left = held != nullptr && old_key != new_key;
  // In this order, so that a link whose key changes keeps its target.
  const bool changed = (!tuple.empty() && set_row(new_key, tuple)) || left;
  if (left) erase_row(*held);
  if (limit_ != 0 && rows_.size() > limit_ + 2 * spare_rows(limit_)) trim(evaluator);
  if (rows_.overfull()) return Applied::kLost;
  return changed ? Applied::kChanged : Applied::kNothing;
}

// False if a sum would no longer be finite.
bool State::add_to_totals(TupleTableSlot* row, int sign, Evaluator& evaluator) {
  for (std::size_t n = 0; n < totals_.size(); n++) {
    const NullableDatum value = program().evaluate(static_cast<int>(n), row, evaluator);
    if (value.isnull) continue;
    totals_[n].count += sign;
    if (program().recipe.outputs[n].kind != Output::kSum) continue;
    auto* before = reinterpret_cast<Numeric>(totals_[n].sum.data());
    Numeric sum =
        (sign > 0 ? numeric_add_opt_error : numeric_sub_opt_error)(before, DatumGetNumeric(value.value), nullptr);
    if (numeric_is_nan(sum) || numeric_is_inf(sum)) return false;
    totals_[n].sum.assign(reinterpret_cast<char*>(sum), reinterpret_cast<char*>(sum) + VARSIZE(sum));
  }
  return true;
}

void State::clear_totals() {
  const char* zero = reinterpret_cast<char*>(int64_to_numeric(0));
  totals_.resize(program().recipe.outputs.size());
  for (Total& total : totals_) {
    total.count = 0;
    total.sum.assign(zero, zero + VARSIZE(zero));
  }
}

Applied State::apply_to_totals(const Change& change, Evaluator& evaluator) {
  Applied applied = Applied::kNothing;
  for (const auto& [image, sign] : {std::pair(&change.old_row, -1), std::pair(&change.new_row, 1)}) {
    if (image->slot == nullptr || ruled_out(program().tables[0], *image, evaluator)) continue;
    TupleTableSlot* row = program().project(0, *image, "");
    if (row == nullptr || !add_to_totals(row, sign, evaluator)) return Applied::kLost;
    applied = Applied::kChanged;
  }
  return applied;
}

Applied State::apply(const Change& change, Evaluator& evaluator) {
  return holds_rows_ ? apply_to_rows(change, evaluator) : apply_to_totals(change, evaluator);
}

}  // namespace cachematic::maintain
