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

// The rows of the answer before any limit, in order.
pg::Array<State::Line> State::lines(Evaluator& evaluator) {
  const pg::Array<Program::SortKey>& keys = program_->sort_keys;
  pg::Array<Line> found;
  for (auto& [key, row] : rows_.rows) {
    Line line{&key, {&row, nullptr}, pg::make<NullableDatum>(keys.size())};
    std::array<TupleTableSlot*, 2> slots{};
    if (program_->recipe.method == Method::kLink) {
      const auto target = target_key(row.bytes());
      line.rows[1] = target ? targets_.find(*target) : nullptr;
      if (line.rows[1] == nullptr || line.rows[1]->tuple.empty()) continue;
      slots[1] = program_->open(1, line.rows[1]->bytes());
      if (!program_->passes(1, slots[1], evaluator)) continue;
    }
    if (!keys.empty()) slots[0] = program_->open(0, row.bytes());
    for (std::size_t n = 0; n < keys.size(); n++)
      line.sort_values[n] = evaluator.evaluate(keys[n].expression, slots.at(keys[n].source));
    found.push(line);
  }
  // Not std::sort(), which can run off the array if a comparison is inconsistent.
  qsort_arg(
      found.data(), found.size(), sizeof(Line),
      [](const void* first, const void* second, void* argument) {
        const auto& [a, b] = std::tie(*static_cast<const Line*>(first), *static_cast<const Line*>(second));
        const auto& by = *static_cast<const pg::Array<Program::SortKey>*>(argument);
        for (std::size_t n = 0; n < by.size(); n++) {
          const int order = ApplySortComparator(a.sort_values[n].value, a.sort_values[n].isnull, b.sort_values[n].value,
                                                b.sort_values[n].isnull, &by[n].order);
          if (order != 0) return order;
        }
        return static_cast<int>(a.rows[0]->arrival > b.rows[0]->arrival) -
               static_cast<int>(a.rows[0]->arrival < b.rows[0]->arrival);
      },
      pg::as<void>(&keys));
  return found;
}

void State::trim(Evaluator& evaluator) {
  const pg::Array<Line> all = lines(evaluator);
  const auto kept = static_cast<std::size_t>(limit_ + spare_rows(limit_));
  horizon_ = all[kept - 1].rows[0]->tuple;
  pg::Array<std::string_view> keys;
  for (const Line& line : all.span().subspan(kept)) keys.push(pg::copy(CurrentMemoryContext, *line.key));
  for (const std::string_view key : keys) rows_.erase(key);
}

void State::forget_unlinked_targets() {
  if (targets_.rows.size() <= rows_.rows.size() + 8) return;
  pg::Array<std::string_view> linked;
  for (const auto& [key, row] : rows_.rows) linked.push(target_key(row.bytes()).value_or(""));
  linked.sort_unique();
  pg::Array<std::string_view> unlinked;
  for (const auto& [key, row] : targets_.rows) {
    if (!std::ranges::binary_search(linked, std::string_view(key))) unlinked.push(pg::copy(CurrentMemoryContext, key));
  }
  for (const std::string_view key : unlinked) targets_.erase(key);
}

bool State::write_totals(pg::Buffer& out, Evaluator& evaluator) {
  if (holds_rows_) {
    clear_totals();
    for (const auto& [key, row] : rows_.rows) {
      if (!add_to_totals(program_->open(0, row.bytes()), 1, evaluator)) return false;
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

void State::write_line(pg::Buffer& out, const Line& line, Evaluator& evaluator) {
  std::array outputs{protocol::Reader({}), protocol::Reader({})};
  for (const int source : {0, 1}) {
    HeldRow* row = line.rows.at(source);
    if (row == nullptr) continue;
    if (row->outputs.empty())
      row->outputs = program_->write_outputs(source, program_->open(source, row->bytes()), evaluator).bytes();
    outputs.at(source) = protocol::Reader(row->outputs);
  }
  append(out, out.size() > 1 ? ", {" : "{");
  for (const Program::Member& member : program_->members) {
    append(out, member.lead);
    append(out, outputs.at(program_->recipe.outputs[member.output].source).bytes());
  }
  out.push('}');
}

std::optional<std::string_view> State::write(Evaluator& evaluator) {
  pg::Buffer out;
  out.push('[');
  if (program_->recipe.method == Method::kCount) {
    if (!write_totals(out, evaluator)) return std::nullopt;
  } else {
    if (!horizon_.empty() && static_cast<std::int64_t>(rows_.rows.size()) < limit_) return std::nullopt;
    if (program_->recipe.method == Method::kLink) forget_unlinked_targets();
    const pg::Array<Line> all = lines(evaluator);
    for (std::size_t n = 0; n < all.size() && (limit_ == 0 || static_cast<std::int64_t>(n) < limit_); n++) {
      write_line(out, all[n], evaluator);
      if (out.size() >= kMaxValueBytes) elog(ERROR, "the value is too large");
    }
  }
  out.push(']');
  return out.bytes();
}

}  // namespace cachematic::maintain
