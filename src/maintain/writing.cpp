// Turns a State into its value, to the byte as jsonb_agg() would write it.
#include "maintain/state.hpp"

extern "C" {
#include <utils/builtins.h>
#include <utils/numeric.h>
}

namespace cachematic::maintain {

namespace {

void append(pg::Buffer& out, std::string_view text) {
  out.append(text.data(), text.size());
}

}  // namespace

void State::place_loose_rows(Evaluator& evaluator) {
  while (!lines_.loose().empty()) {
    const auto key =
        program_->recipe.method == Method::kLink ? target_key(lines_.loose().back()->bytes()) : std::nullopt;
    lines_.place(key ? targets_.find(*key) : nullptr, *program_, evaluator);
  }
}

void State::trim(Evaluator& evaluator) {
  place_loose_rows(evaluator);
  const auto kept = static_cast<std::size_t>(limit_ + spare_rows(limit_));
  horizon_ = lines_.shown()[kept - 1].rows[0]->tuple;
  pg::Array<std::string_view> keys;
  for (const Lines::Line& line : lines_.shown().subspan(kept)) keys.push(key_of(0, line.rows[0]->bytes()));
  for (const std::string_view key : keys) erase_row(key);
}

// With no row loose.
void State::forget_unlinked_targets() {
  if (targets_.rows.size() <= rows_.rows.size() + 8) return;
  const pg::Array<const HeldRow*> linked = lines_.targets();
  pg::Array<std::string_view> unlinked;
  for (const auto& [key, row] : targets_.rows) {
    if (!std::ranges::binary_search(linked, row.get())) unlinked.push(pg::copy(CurrentMemoryContext, key));
  }
  for (const std::string_view key : unlinked) targets_.erase(key);
}

bool State::write_totals(pg::Buffer& out, Evaluator& evaluator) {
  if (holds_rows_) {
    clear_totals();
    if (std::ranges::any_of(program_->recipe.outputs, [](const Output& at) { return at.expression != nullptr; })) {
      for (const auto& [key, row] : rows_.rows) {
        if (!add_to_totals(program_->open(0, row->bytes()), 1, evaluator)) return false;
      }
    } else {
      for (Total& total : totals_) total.count = static_cast<std::int64_t>(rows_.rows.size());
    }
  }
  out.push('{');
  for (const Program::Member& member : program_->members) {
    const Total& total = totals_[member.output];
    append(out, member.lead);
    if (program_->recipe.outputs[member.output].kind == Output::kCount) {
      append(out, psprintf(INT64_FORMAT, total.count));
    } else {
      append(out, total.count == 0
                      ? "null"
                      : DatumGetCString(DirectFunctionCall1(numeric_out, PointerGetDatum(total.sum.data()))));
    }
  }
  out.push('}');
  return true;
}

std::string_view State::json_of(const Lines::Rows& rows, Evaluator& evaluator) {
  std::array outputs{protocol::Reader({}), protocol::Reader({})};
  for (const int source : {0, 1}) {
    if (rows.at(source) == nullptr) continue;
    TupleTableSlot* row = program_->open(source, rows.at(source)->bytes());
    outputs.at(source) = protocol::Reader(program_->write_outputs(source, row, evaluator).bytes());
  }
  pg::Buffer out;
  out.push('{');
  for (const Program::Member& member : program_->members) {
    append(out, member.lead);
    append(out, outputs.at(program_->recipe.outputs[member.output].source).bytes());
  }
  out.push('}');
  return out.bytes();
}

std::optional<std::string_view> State::write(Evaluator& evaluator) {
  pg::Buffer out;
  out.push('[');
  if (program_->recipe.method == Method::kCount) {
    if (!write_totals(out, evaluator)) return std::nullopt;
  } else {
    if (!horizon_.empty() && static_cast<std::int64_t>(rows_.rows.size()) < limit_) return std::nullopt;
    place_loose_rows(evaluator);
    if (program_->recipe.method == Method::kLink) forget_unlinked_targets();
    const std::span<Lines::Line> all = lines_.shown();
    for (Lines::Line& line : limit_ == 0 ? all : all.first(std::min<std::size_t>(all.size(), limit_))) {
      if (line.json.empty()) line.json = json_of(line.rows, evaluator);
      if (out.size() > 1) append(out, ", ");
      append(out, line.json);
      if (out.size() >= kMaxValueBytes) elog(ERROR, "the value is too large");
    }
  }
  out.push(']');
  return out.bytes();
}

}  // namespace cachematic::maintain
