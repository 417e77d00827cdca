#include <vector>

#include "fci.hpp"
#include "pool.hpp"
#include "simd.hpp"

namespace ipt {
namespace {

constexpr double root_half = 0.7071067811865476;
constexpr int tile = fci_tile_rows;
using V = Simd<double, register_lanes<double>>;

// The members of a family: rows of `length` amplitudes, padded with zeros. A term is a row's number
// and its code, which is its row and column in a table. Terms are padded to whole tiles.
struct Family {
    View<const double> bra, ket;
    Index length;
    Records terms;
};

struct Tile {
    const double* rows[tile];
    Index codes[tile];

    IPT_INLINE Tile(const Family& family, View<const double> state, Index first) {
        for (int i = 0; i < tile; ++i) {
            const auto term = family.terms[first + i];
            rows[i] = state.span(term[0] * family.length, family.length), codes[i] = term[1];
        }
    }
};

// Adds the scalar products of the rows of `left` with two of `right`. All sums fit in registers.
IPT_INLINE void add_overlaps(View<double, 2> table, const Tile& left, const Tile& right, int first,
                             Index length, double weight) {
    V sums[tile][2] = {};
    for (Index at = 0; at < length; at += register_lanes<double>) {
        const V a = V::load(right.rows[first] + at), b = V::load(right.rows[first + 1] + at);
#pragma GCC unroll 4
        for (int i = 0; i < tile; ++i) {
            const V own = V::load(left.rows[i] + at);
            sums[i][0] += own * a;
            sums[i][1] += own * b;
        }
    }
#pragma GCC unroll 4
    for (int i = 0; i < tile; ++i) {
        const auto row = table[left.codes[i]];
        row[right.codes[first]] += weight * sums[i][0].sum();
        row[right.codes[first + 1]] += weight * sums[i][1].sum();
    }
}

void add_family(View<double, 2> table, const Family& family, bool same) {
    require(family.length % fci_padding == 0, "rows must be padded");
    const Index size = family.terms.size();
    for (Index l = 0; l < size; l += tile) {
        const Tile left(family, family.bra, l);
        for (Index r = 0; r < (same ? l + 1 : size); r += tile) {
            const Tile right(family, family.ket, r);
            const double weight = same && l == r ? 0.5 : 1;
            add_overlaps(table, left, right, 0, family.length, weight);
            add_overlaps(table, left, right, 2, family.length, weight);
        }
    }
}

// Gathers the family of one α rest and the β rests of one irrep, and adds it to a table.
struct MixedFamilies {
    const Densities& densities;
    const Additions &alpha, &beta;
    Indices orbsym;
    Index symmetry, parity;
    View<const Index, 2> extents; // of the ranks of each irrep of β rests, and each orbital
    View<double, 2> amplitudes;
    std::vector<std::int32_t> terms = {};

    void add(View<double, 2> table, Index rest, Index irrep) {
        const Index own = alpha.irreps[rest], norb = orbsym.size(), first = beta.starts[irrep];
        const bool halved = parity != 0 && irrep == own;
        const Index count = (halved ? rest + 1 : beta.starts[irrep + 1]) - first;
        if (count == 0) return;
        check_range(0, count, beta.starts[irrep + 1] - first);
        const Index length = round_up(count, fci_padding);
        terms.clear();
        for (Index q = 0; q < norb; ++q) {
            const Index block = own ^ orbsym[q], stride = densities.frame.strides[block];
            const double sign = alpha.signs[q][rest];
            if (sign == 0 || stride == 0) continue;
            const Index at = densities.frame.at[alpha.strings[q][rest]];
            for (Index s = 0; s < norb; ++s) {
                if ((orbsym[s] ^ irrep) != (block ^ symmetry)) continue;
                const Index member = Index(terms.size()) / 2;
                const std::uint32_t* ranks = beta.ranks[s].span(first, count);
                const double* signs = beta.signs[s].span(first, count);
                for (int side = 0; side < (densities.same ? 1 : 2); ++side) {
                    const double* source =
                        (side ? densities.ket : densities.bra).span(at, extents[irrep][s]);
                    double* __restrict row = amplitudes[side].span(member * length, length);
                    Simd<double, fci_padding>{}.store(row + length - fci_padding);
                    for (Index j = 0; j < count; ++j) row[j] = sign * signs[j] * source[ranks[j]];
                    if (halved) row[count - 1] *= root_half;
                }
                terms.push_back(std::int32_t(member)),
                    terms.push_back(std::int32_t(1 + q * norb + s));
            }
        }
        terms.resize(round_up(Index(terms.size()), 2 * tile));
        const auto side = [&](Index i) {
            return View<const double>{amplitudes[i].data, amplitudes.width()};
        };
        const Records members{{terms.data(), 2}, Index(terms.size()) / 2, 2};
        add_family(table, {side(0), side(densities.same ? 0 : 1), length, members}, densities.same);
    }
};

} // namespace

void fci_same_spin_density(Densities densities, Families families, int threads) {
    const Frame& frame = densities.frame;
    const Index shares = densities.tables.size();
    run_tasks(shares, threads_for(16 * densities.bra.size(), threads), [&](Index share, int) {
        for (Index block = 0; block < frame.strides.size(); ++block) {
            const Index at = frame.offsets[block], size = frame.offsets[block + 1] - at;
            const auto bra = densities.bra.part(at, size), ket = densities.ket.part(at, size);
            const Index end = families.of_block[block + 1];
            for (Index f = families.of_block[block] + share; f < end; f += shares) {
                const auto terms =
                    families.terms.rows(families.starts[f], round_up(families.sizes[f], tile));
                add_family(densities.tables[share], {bra, ket, frame.strides[block], terms},
                           densities.same);
            }
        }
    });
}

void fci_opposite_spin_density(Densities densities, Indices rests, Additions alpha, Additions beta,
                               Indices orbsym, Index symmetry, Index parity,
                               View<double, 3> amplitudes) {
    const Index shares = densities.tables.size();
    const int threads = threads_for(16 * densities.bra.size(), int(amplitudes.size()));
    const Index irreps = beta.starts.size() - 1, norb = orbsym.size();
    std::vector<Index> sizes;
    for (Index irrep = 0; irrep < irreps; ++irrep) {
        const Index first = beta.starts[irrep], count = beta.starts[irrep + 1] - first;
        for (Index s = 0; s < norb; ++s)
            sizes.push_back(extent_of(beta.ranks[s].span(first, count), count));
    }
    const View<const Index, 2> extents{{sizes.data(), norb}, irreps, norb};
    run_tasks(shares, threads, [&](Index share, int seat) {
        MixedFamilies families{densities, alpha,  beta,    orbsym,
                               symmetry,  parity, extents, amplitudes[seat]};
        for (Index r = share; r < rests.size(); r += shares) {
            const Index end = parity ? alpha.irreps[rests[r]] + 1 : irreps;
            for (Index irrep = 0; irrep < end; ++irrep)
                families.add(densities.tables[share], rests[r], irrep);
            interruption_point();
        }
    });
}

} // namespace ipt
