#include "csr_strip.hpp"

#include <bitset>

#include "csr_rows.hpp"

namespace ipt {
namespace {

// Finds columns among sorted rows. Most are not there, and a filter spares them the search.
class Places {
public:
    explicit Places(Indices rows) : rows_(rows) {
        for (const Index row : rows) filter_[row & mask] = true;
    }

    // Negative for a column that is not among the rows.
    IPT_INLINE Index of(Index column) const {
        if (!filter_[column & mask]) return -1;
        const Index* found = rows_.data;
        for (Index size = rows_.size(); size > 1; size -= size / 2)
            found += found[size / 2] <= column ? size / 2 : 0;
        return *found == column ? found - rows_.data : -1;
    }

private:
    static constexpr Index mask = (1 << 15) - 1;
    Indices rows_;
    std::bitset<mask + 1> filter_;
};

// Calls `take(position of the row, column, value in double precision)` for each entry.
template <class Matrix, class Take> void for_entries(Matrix matrix, Indices lines, Take take) {
    for (Index position = 0; position < lines.size(); ++position) {
        const auto row = matrix[lines[position]];
        for (Index i = 0; i < row.size; ++i)
            take(position, Index(row.columns[i]),
                 convert<Double<typename Matrix::Number>>(row.data[i]));
    }
}

} // namespace

void strip_block(Strip strip, Array block) {
    const Places places(strip.rows);
    with_rows(strip.matrix, [&](auto matrix) {
        const auto out = block.view<Double<typename decltype(matrix)::Number>, 2>("block");
        for_entries(matrix, strip.lines, [&](Index position, Index column, auto value) {
            if (const Index place = places.of(column); place >= 0) out[position][place] += value;
        });
    });
}

void strip_transpose(Strip strip, View<Index> starts, View<Index> owners, Array values,
                     View<double> sums) {
    require(starts.size() == sums.size() + 1, "`starts` must have one entry more than `sums`");
    with_rows(strip.matrix, [&](auto matrix) {
        const auto out = values.view<Double<typename decltype(matrix)::Number>>("values");
        std::fill(starts.begin(), starts.end(), 0);
        const auto counts = starts.part(0, sums.size());
        for_entries(matrix, strip.lines, [&](Index, Index column, auto) { ++counts[column]; });
        for (const Index row : strip.rows) counts[row] = 0;
        // Until it is filled, a column has for its sum the number of entries that it has so far.
        Index total = 0;
        for (Index& start : starts) total += std::exchange(start, total);
        std::fill(sums.begin(), sums.end(), 0);
        for_entries(matrix, strip.lines, [&](Index position, Index column, auto value) {
            const Index first = starts[column], next = first + Index(sums[column]);
            if (first == starts[column + 1]) return;
            if (next > first && owners[next - 1] == position) out[next - 1] += value;
            else owners[next] = position, out[next] = value, ++sums[column];
        });
        for (Index column = 0; column < sums.size(); ++column) {
            const Index count = Index(std::exchange(sums[column], 0));
            for (Index i = 0; i < count; ++i) sums[column] += magnitude(out[starts[column] + i]);
        }
    });
}

void strip_square(Indices starts, Indices owners, Array values, View<const double> weights,
                  Array square) {
    with_type<double, Complex<double>>(values, "values", [&](auto number) {
        using W = decltype(number);
        const auto entries = values.view<const W>("values");
        const auto out = square.view<W, 2>("square");
        for (Index column = 0; column < weights.size(); ++column)
            for (Index first = starts[column], end = starts[column + 1], a = first; a < end; ++a) {
                const W weighted = entries[a] * weights[column];
                const auto row = out[owners[a]];
                for (Index b = first; b <= a; ++b)
                    row[owners[b]] += conj_times(entries[b], weighted);
            }
        for (Index a = 0; a < out.size(); ++a)
            for (Index b = 0; b < a; ++b) out[b][a] = conj(out[a][b]);
    });
}

Index strip_largest_terms(Strip strip, View<const double> amplitudes, double cutoff,
                          View<Index> places, View<Index> columns, View<double, 2> terms) {
    Index count = 0;
    const auto couplings = terms[0], sources = terms[1];
    with_rows(strip.matrix, [&](auto matrix) {
        for_entries(matrix, strip.lines, [&](Index position, Index column, auto value) {
            const double coupling = magnitude(value), amplitude = amplitudes[position];
            if (!(coupling * amplitude > cutoff) || column == strip.rows[position]) return;
            Index& place = places[column];
            if (!place) columns[count] = column, place = ++count;
            else if (coupling * amplitude <= couplings[place - 1] * sources[place - 1]) return;
            couplings[place - 1] = coupling, sources[place - 1] = amplitude;
        });
    });
    return count;
}

void csr_connected(Pattern pattern, Index row, View<bool> reached, View<Index> queue) {
    with_type<std::int32_t, std::int64_t>(pattern.columns, "indices", [&](auto integer) {
        const auto starts = pattern.starts.view<const decltype(integer)>("indptr");
        const auto columns = pattern.columns.view<const decltype(integer)>("indices");
        reached[row] = true, queue[0] = row;
        for (Index next = 0, end = 1; next < end && end < reached.size(); ++next) {
            const Index own = queue[next];
            for (const Index column : columns.part(starts[own], starts[own + 1] - starts[own]))
                if (!reached[column]) reached[column] = true, queue[end++] = column;
        }
    });
}

} // namespace ipt
