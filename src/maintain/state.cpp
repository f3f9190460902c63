// Applies row changes to a State. writing.cpp turns it into a value.
#include "maintain/state.hpp"

extern "C" {
#include <access/htup_details.h>
#include <utils/numeric.h>
}

namespace cachematic::maintain {

namespace {

using invalidator::Change;

// Flat, as a checker loads it, so that the same row is the same bytes.
std::string_view tuple_of(TupleTableSlot* row) {
  for (int i = 0; i < row->tts_tupleDescriptor->natts; i++) {
    if (!row->tts_isnull[i] && TupleDescAttr(row->tts_tupleDescriptor, i)->attlen == -1) {
      row->tts_values[i] = PointerGetDatum(PG_DETOAST_DATUM_PACKED(row->tts_values[i]));
    }
  }
  HeapTuple tuple = heap_form_tuple(row->tts_tupleDescriptor, row->tts_values, row->tts_isnull);
  return {reinterpret_cast<char*>(tuple->t_data), tuple->t_len};
}

// Whether a condition that can be evaluated on what is known of the row rules it out.
bool ruled_out(const Program::Table& table, const invalidator::Row& row, Evaluator& evaluator) {
  return std::ranges::any_of(table.conditions, [&](const Expression& condition) {
    if (!row.knows(condition.columns)) return false;
    const NullableDatum result = evaluator.evaluate(condition, row.slot);
    return result.isnull || !DatumGetBool(result.value);
  });
}

std::string_view aligned(std::string_view bytes) {
  return pg::copy(CurrentMemoryContext, bytes);
}

}  // namespace

State::State(std::shared_ptr<const Program> program, Holdings& holdings, Maintained& owner, std::int64_t limit)
    : program_(std::move(program)),
      rows_(holdings, owner, program_->tables[0].source.table),
      targets_(holdings, owner, Holdings::shelf(*program_)),
      limit_(limit) {}

std::string_view State::key_of(int source, std::string_view row) {
  return key_in({program_->open(source, row), nullptr}, program_->tables[source].source.key).value_or("");
}

std::optional<std::string_view> State::target_key(std::string_view link) {
  return key_in({program_->open(0, link), nullptr}, lappend_int(NIL, program_->recipe.link));
}

bool State::set_row(std::string_view key, std::string_view tuple) {
  HeldRow* row = rows_.find(key);
  if (row != nullptr && row->bytes() == tuple) return false;
  if (row != nullptr) {
    rows_.replace(*row, tuple);
  } else {
    row = &rows_.add(key, tuple);
  }
  if (program_->recipe.method != Method::kCount) lines_.loosen(*row);
  return true;
}

bool State::erase_row(std::string_view key) {
  const HeldRow* row = rows_.find(key);
  if (row == nullptr) return false;
  lines_.remove(*row);
  rows_.erase(key);
  return true;
}

bool State::set_target(std::string_view key, std::string_view tuple) {
  HeldRow* target = targets_.find(key);
  if (target != nullptr && target->bytes() == tuple) return false;
  if (target != nullptr) {
    lines_.loosen_links_to(*target);
    targets_.replace(*target, tuple);
  } else {
    targets_.add(key, tuple);
  }
  return true;
}

bool State::erase_target(std::string_view key) {
  const HeldRow* target = targets_.find(key);
  if (target == nullptr) return false;
  lines_.loosen_links_to(*target);
  targets_.erase(key);
  return true;
}

void State::load(std::string_view rows, bool complete, std::string_view targets, std::string_view totals) {
  for (protocol::Reader in(rows); !in.done();) {
    const std::string_view row = aligned(in.bytes());
    set_row(key_of(0, row), row);
    if (!complete && in.done()) horizon_.assign(row.begin(), row.end());
  }
  if (program_->recipe.method == Method::kLink) add_targets(rows, targets);
  holds_rows_ = totals.empty();
  for (protocol::Reader in(totals); !in.done();) {
    totals_.emplace_back().count = in.get<int64>();
    const std::string_view sum = in.bytes();
    totals_.back().sum.assign(sum.begin(), sum.end());
  }
}

void State::add_targets(std::string_view links, std::string_view targets) {
  for (protocol::Reader in(links); !in.done();) {
    if (const auto key = target_key(aligned(in.bytes()))) set_target(*key, {});
  }
  for (protocol::Reader in(targets); !in.done();) {
    const std::string_view row = aligned(in.bytes());
    set_target(key_of(1, row), row);
  }
}

pg::Array<State::Missing> State::missing_targets() {
  pg::Array<Missing> missing;
  if (program_->recipe.method != Method::kLink) return missing;
  for (const HeldRow* link : lines_.loose()) {
    const auto key = target_key(link->bytes());
    if (key && targets_.find(*key) == nullptr) missing.push({link->bytes(), *key});
  }
  return missing;
}

bool State::borrow(std::string_view key, const State& lender) {
  const HeldRow* target = lender.program_ == program_ && !targets_.overfull() ? lender.targets_.find(key) : nullptr;
  if (target != nullptr) set_target(key, target->bytes());
  return target != nullptr;
}

// The held columns of a decoded row. A toasted value that the update left alone comes from the row as it was held.
// Null if one is unknown even so.
TupleTableSlot* State::project(int source, const invalidator::Row& row, const HeldRow* held) {
  const Program::Table& table = program_->tables[source];
  const TupleTableSlot* before =
      held != nullptr && !held->tuple.empty() ? program_->open(source, held->bytes()) : nullptr;
  TupleTableSlot* slot = ExecClearTuple(table.slots[1]);
  std::fill_n(slot->tts_isnull, slot->tts_tupleDescriptor->natts, true);
  for (const auto* column : pg::Each<Var>(table.source.columns)) {
    const int index = column->varattno - 1;
    const TupleTableSlot* from = row.known == nullptr || row.known[index] ? row.slot : before;
    if (from == nullptr) return nullptr;
    slot->tts_values[index] = from->tts_values[index];
    slot->tts_isnull[index] = from->tts_isnull[index];
  }
  return ExecStoreVirtualTuple(slot);
}

bool State::within_horizon(TupleTableSlot* row, Evaluator& evaluator) {
  if (horizon_.empty()) return true;
  TupleTableSlot* last = program_->open(0, {horizon_.data(), horizon_.size()});
  for (Program::SortKey& key : program_->sort_keys) {
    const NullableDatum own = evaluator.evaluate(key.expression, row);
    const NullableDatum other = evaluator.evaluate(key.expression, last);
    if (const int order = ApplySortComparator(own.value, own.isnull, other.value, other.isnull, &key.order); order != 0)
      return order < 0;
  }
  return true;
}

Applied State::apply_to_rows(const Change& change, Evaluator& evaluator) {
  const Program::Table& table = program_->tables[0];
  const auto old_key = key_in(change.old_row, table.source.key);
  if (change.old_row.slot != nullptr && !old_key) return Applied::kLost;
  const auto past_horizon = [&](const invalidator::Row& row) {
    return row.known != nullptr &&
           std::ranges::all_of(program_->sort_keys,
                               [&](const Program::SortKey& key) { return row.knows(key.expression.columns); }) &&
           !within_horizon(row.slot, evaluator);
  };
  std::string_view tuple;
  if (change.new_row.slot != nullptr && !ruled_out(table, change.new_row, evaluator) && !past_horizon(change.new_row)) {
    TupleTableSlot* row = project(0, change.new_row, old_key ? rows_.find(*old_key) : nullptr);
    if (row == nullptr) return Applied::kLost;
    if ((change.new_row.known == nullptr || program_->passes(0, row, evaluator)) && within_horizon(row, evaluator))
      tuple = tuple_of(row);
  }
  const std::string_view new_key = tuple.empty() ? "" : key_of(0, tuple);
  bool changed = old_key && *old_key != new_key && erase_row(*old_key);
  changed |= !tuple.empty() && set_row(new_key, tuple);
  if (limit_ != 0 && static_cast<std::int64_t>(rows_.rows.size()) > limit_ + 2 * spare_rows(limit_)) trim(evaluator);
  if (rows_.overfull()) return Applied::kLost;
  return changed ? Applied::kChanged : Applied::kNothing;
}

bool State::holds_target_as(std::string_view key, const invalidator::Row& row) {
  const HeldRow* held = targets_.find(key);
  TupleTableSlot* projected = held != nullptr ? project(1, row, held) : nullptr;
  return projected != nullptr && tuple_of(projected) == held->bytes();
}

Applied State::apply_to_targets(const Change& change) {
  const List* columns = program_->tables[1].source.key;
  const auto old_key = key_in(change.old_row, columns);
  const auto new_key =
      change.new_row.slot != nullptr && !change.new_row.knows(columns) ? old_key : key_in(change.new_row, columns);
  if (change.old_row.slot != nullptr && !old_key) return Applied::kLost;
  const HeldRow* held = old_key ? targets_.find(*old_key) : nullptr;
  const bool moved = held != nullptr && old_key != new_key;
  bool changed = false;
  if (new_key && targets_.find(*new_key) != nullptr) {
    // One that is not known in full is fetched. When a commit is applied again after a fetch, another row may have
    // taken the old key, so a row that moves inherits nothing.
    TupleTableSlot* row = project(1, change.new_row, moved ? nullptr : held);
    changed = row != nullptr ? set_target(*new_key, tuple_of(row)) : erase_target(*new_key);
  }
  changed |= moved && set_target(*old_key, {});
  if (targets_.overfull()) return Applied::kLost;
  return changed ? Applied::kChanged : Applied::kNothing;
}

// False if a sum would no longer be finite.
bool State::add_to_totals(TupleTableSlot* row, int sign, Evaluator& evaluator) {
  for (std::size_t n = 0; n < totals_.size(); n++) {
    const NullableDatum value = program_->evaluate(static_cast<int>(n), row, evaluator);
    if (value.isnull) continue;
    totals_[n].count += sign;
    if (program_->recipe.outputs[n].kind != Output::kSum) continue;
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
  totals_.resize(program_->recipe.outputs.size());
  for (Total& total : totals_) {
    total.count = 0;
    total.sum.assign(zero, zero + VARSIZE(zero));
  }
}

Applied State::apply_to_totals(const Change& change, Evaluator& evaluator) {
  Applied applied = Applied::kNothing;
  for (const auto& [image, sign] : {std::pair(&change.old_row, -1), std::pair(&change.new_row, 1)}) {
    if (image->slot == nullptr || ruled_out(program_->tables[0], *image, evaluator)) continue;
    TupleTableSlot* row = project(0, *image, nullptr);
    if (row == nullptr || !add_to_totals(row, sign, evaluator)) return Applied::kLost;
    applied = Applied::kChanged;
  }
  return applied;
}

Applied State::apply(int source, const Change& change, Evaluator& evaluator) {
  if (source == 1) return apply_to_targets(change);
  return holds_rows_ ? apply_to_rows(change, evaluator) : apply_to_totals(change, evaluator);
}

}  // namespace cachematic::maintain
