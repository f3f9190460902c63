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

void State::trim(Evaluator& evaluator) {
  lines_.place_loose_rows(program(), evaluator);
  const auto kept = static_cast<std::size_t>(limit_ + spare_rows(limit_));
  horizon_ = lines_.shown()[kept - 1].row->tuple;
  while (lines_.shown().size() > kept) erase_row(*lines_.shown().back().row);
}

bool State::write_totals(pg::Buffer& out, Evaluator& evaluator) {
  if (holds_rows_) {
    clear_totals();
    if (std::ranges::any_of(program().recipe.outputs, [](const Output& at) { return at.expression != nullptr; })) {
      for (const auto& row : rows_.all()) {
        if (!add_to_totals(program().open(0, row->bytes()), 1, evaluator)) return false;
      }
    } else {
      for (Total& total : totals_) total.count = rows_.size();
    }
  }
  out.push('{');
  for (const Program::Member& member : program().members) {
    const Total& total = totals_[member.output];
    append(out, member.lead);
    if (program().recipe.outputs[member.output].kind == Output::kCount) {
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

std::string_view State::json_of(Lines::Line& line, Evaluator& evaluator) {
  core::Vector<char>& json = program().shows_target_alone ? line.target->json : line.json;
  if (json.empty()) {
    const std::string_view made =
        program().write_object({line.row->bytes(), line.target != nullptr ? line.target->bytes() : ""}, evaluator);
    json.assign(made.begin(), made.end());
  }
  return {json.data(), json.size()};
}

std::optional<std::string_view> State::write(Evaluator& evaluator) {
  pg::Buffer out;
  out.push('[');
  if (program().recipe.method == Method::kCount) {
    if (!write_totals(out, evaluator)) return std::nullopt;
  } else {
    if (!horizon_.empty() && rows_.size() < limit_) return std::nullopt;
    lines_.place_loose_rows(program(), evaluator);
    if (program().recipe.method == Method::kLink && lines_.targets_exceed(kGrowth * kMaxHeldBytes)) return std::nullopt;
    const std::span<Lines::Line> all = lines_.shown();
    for (Lines::Line& line : limit_ == 0 ? all : all.first(std::min<std::size_t>(all.size(), limit_))) {
      if (out.size() > 1) append(out, ", ");
      append(out, json_of(line, evaluator));
      if (out.size() >= kMaxValueBytes) elog(ERROR, "the value is too large");
    }
  }
  out.push(']');
  return out.bytes();
}

}  // namespace cachematic::maintain
