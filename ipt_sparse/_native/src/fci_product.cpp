#include <vector>

#include "fci_panels.hpp"
#include "pool.hpp"

namespace ipt {
namespace {

template <class T>
void same_spin(View<T> out, View<const T> source, const Frame& frame, Index symmetry,
               const Sums& families, View<const T, 2> integrals, View<T, 2> panels) {
    const int threads = int(panels.size() / 2);
    require(threads > 0, "each thread needs two panels");
    Index all_rows = 0;
    for (const Index height : frame.heights) all_rows += height;
    const Index share = round_up(divide_up(all_rows, threads), fci_padding);
    const Index widest = std::clamp(share, fci_padding, widest_panel<T>);

    struct Task {
        Index irrep, first_row, rows;
    };
    std::vector<Task> tasks;
    for (Index irrep = 0; irrep < frame.heights.size(); ++irrep) {
        const Index height = checked(frame.heights[irrep], frame.at.size() + 1);
        const Index width = even_width(height, widest);
        for (Index row = 0; row < height; row += width)
            tasks.push_back({irrep, row, std::min(width, height - row)});
    }
    const auto groups = groups_of(families);
    run_tasks(Index(tasks.size()), threads, [&](Index number, int seat) {
        const auto [irrep, first_row, rows] = tasks[number];
        const Index length = frame.strides[irrep];
        PanelLanes<T> lanes;
        const Index start = frame.offsets[irrep] + first_row * length;
        lanes.fill(rows, [&](Index lane) {
            return std::tuple(start + lane * length, T(1), start + lane * length);
        });
        const Index size = length * lanes.width;
        const auto panel = panels[2 * seat].part(0, size),
                   result = panels[2 * seat + 1].part(0, size);
        fill_panel(panel, lanes, source, length);
        std::fill(result.begin(), result.end(), T(0));
        const SumGroup& sums = groups.at(irrep ^ symmetry);
        sums.apply<true>(0, sums.size(), lanes.width, panel, integrals, result);
        add_panel(TargetRows(out, lanes, length), 0, result, length);
    });
}

// An α link, with the starts of its two rows, and how much of the target row is in the sector.
struct RowLink {
    Index target, source, length;
    std::int8_t sign;
    bool upward;
};

// Lists those links of a group whose string is from `low` to `high` and in the sector, and whose
// source is at hand. The list lies in `room`.
View<const RowLink> list_links(const Targets& targets, Index group, Index low, Index high,
                               const Frame& to, const Frame& from, std::vector<RowLink>& room) {
    const Links& links = targets.links;
    const Index start = links.starts[group];
    const auto strings = links.string.part(start, links.starts[group + 1] - start);
    const auto place = [&](Index string) -> Index {
        if (strings.size() == 0 || string <= strings[0]) return 0;
        if (string > strings[strings.size() - 1]) return strings.size();
        return std::lower_bound(strings.begin(), strings.end(), string) - strings.begin();
    };
    const Index first = place(low), count = std::max<Index>(place(high) - first, 0);
    room.resize(std::max(room.size(), std::size_t(count)));
    const std::int32_t* string = strings.span(first, count);
    const std::int32_t* result = links.result.span(start + first, count);
    const std::int8_t* sign = links.sign.span(start + first, count);
    const bool* upward = links.upward.span(start + first, count);
    const Indices lengths = targets.lengths, target_at = to.at, source_at = from.at;
    RowLink* out = room.data();
    Index size = 0;
    for (Index i = 0; i < count; ++i) {
        const Index length = lengths[string[i]], source = source_at[result[i]];
        out[size] = {target_at[string[i]], source, length, sign[i], upward[i]};
        size += (length != 0) & (source >= 0);
    }
    return {out, size};
}

// All α links of one pair of orbitals meet the same operator on the β strings. So the rows that
// they come from make panels, and no multiplication is spent on an integral that cannot act.
template <class T> class OppositeSpin {
public:
    OppositeSpin(const Matrix& total, const Matrix& matrix, const Targets& targets,
                 const BetaOperator& beta, View<T, 2> slots)
        : out_(total.values.view<T>("total")), source_(matrix.values.view<const T>("values")),
          to_(total.frame), from_(matrix.frame), targets_(targets), beta_(beta),
          singles_(groups_of(beta.singles)),
          integrals_(beta.integrals.view<const T, 2>("integrals")), slots_(slots),
          irreps_(matrix.frame.strides.size()), threads_(int(slots.size() / 2)) {
        require(irreps_ > 0 && threads_ > 0, "there must be an irrep, and two panels a thread");
    }

    // Each pair of orbitals adds to half of the rows, so a band has few enough to stay in cache.
    void by_bands(Indices cuts) const {
        run_tasks(targets_.edges.size() - 1, threads_, [&](Index share, int seat) {
            Work work(integrals_.width());
            const Index end = targets_.edges[share + 1];
            for (Index low = targets_.edges[share], high; low < end; low = high) {
                high = end;
                for (const Index cut : cuts)
                    if (cut > low) high = std::min(high, cut);
                for_panels(low, high, [&](const Panel& panel) {
                    fill_panel(slots_[2 * seat], panel.lanes, source_, panel.height);
                    apply(panel, slots_[2 * seat], 0, 1, work);
                    interruption_point();
                });
            }
        });
    }

    // The threads share the panels, which would be left narrow if many shared the rows.
    void by_columns() const {
        std::vector<Panel> batch;
        std::vector<Work> work(threads_, Work(integrals_.width()));
        const auto finish = [&] {
            run_tasks(Index(batch.size()), threads_, [&](Index p, int) {
                fill_panel(slots_[p], batch[p].lanes, source_, batch[p].height);
            });
            run_tasks(threads_, threads_, [&](Index share, int seat) {
                for (Index p = 0; p < Index(batch.size()); ++p)
                    apply(batch[p], slots_[p], share, threads_, work[seat]);
            });
            batch.clear();
        };
        for_panels(0, targets_.lengths.size(), [&](const Panel& panel) {
            batch.push_back(panel);
            if (Index(batch.size()) == slots_.size()) finish();
        });
        finish();
    }

private:
    // Its rows have `height` entries, and its results `length`. `group` is that of its β sums.
    struct Panel {
        PanelLanes<T> lanes;
        Index height, length, pair, group;
    };

    // One pair's integrals, followed by the sums of those of each string's own orbitals.
    struct Work {
        explicit Work(Index codes) : table(codes + fci_outputs) {}
        std::vector<T> table;
        alignas(64) T result[fci_outputs * widest_panel<T>] = {};
    };

    template <class Visit> void for_panels(Index low, Index high, Visit visit) const {
        const Links& links = targets_.links;
        std::vector<RowLink> room;
        Panel panel;
        for (Index group = 0; group + 1 < links.starts.size(); ++group) {
            const auto listed = list_links(targets_, group, low, high, to_, from_, room);
            if (listed.size() == 0) continue;
            const Index irrep = group % irreps_, change = links.irreps[group / irreps_];
            const Index width = even_width(listed.size(), widest_panel<T>);
            panel.pair = group / irreps_, panel.height = from_.strides[irrep ^ change];
            panel.group = change * irreps_ + (irrep ^ targets_.symmetry);
            for (Index first = 0; first < listed.size(); first += width) {
                const auto own = listed.part(first, std::min(width, listed.size() - first));
                Index length = 0;
                panel.lanes.fill(own.size(), [&](Index lane) {
                    const RowLink& link = own.data[lane];
                    length = std::max(length, link.length);
                    return std::tuple(link.source, T(link.sign), link.target);
                });
                panel.length = length;
                visit(panel);
            }
        }
    }

    // On every `shares`-th stretch of columns.
    void apply(const Panel& panel, View<T> slot, Index share, Index shares, Work& work) const {
        const Index codes = integrals_.width(), width = panel.lanes.width;
        std::copy_n(integrals_[panel.pair].data, codes, work.table.data());
        const View<const T, 2> table{{work.table.data(), codes + fci_outputs}, 1, 0};
        const View<T> result{work.result, fci_outputs * width};
        const TargetRows targets(out_, panel.lanes, panel.length);
        const auto rows = slot.part(0, panel.height * width);
        for (Index j = share * fci_outputs; j < panel.length; j += shares * fci_outputs) {
            const Index count = std::min(fci_outputs, panel.length - j);
            if (panel.group < irreps_)
                sum_occupied(work.table.data() + codes, table[0], beta_.starts[panel.group] + j,
                             count);
            singles_.at(panel.group).template apply<false>(j, count, width, rows, table, result);
            add_panel(targets, j, result, count);
        }
    }

    void sum_occupied(T* __restrict out, View<const T> integrals, Index first, Index count) const {
        const auto occupied = beta_.occupied.columns(first, count);
        const auto pass = [&](auto n, Index j, Index end) IPT_INLINE_LAMBDA {
            using V = Simd<T, n>;
            for (; j < end; j += n) {
                V sum{};
                for (Index p = 0; p < occupied.size(); ++p)
                    sum += V::all(integrals[p * (p + 3)]) * V::load(occupied[p].data + j);
                sum.store(out + j);
            }
        };
        in_lanes<16>(count, pass);
    }

    View<T> out_;
    View<const T> source_;
    const Frame &to_, &from_;
    const Targets& targets_;
    const BetaOperator& beta_;
    std::vector<SumGroup> singles_;
    View<const T, 2> integrals_;
    View<T, 2> slots_;
    Index irreps_;
    int threads_;
};

template <class T>
void exchange_spins(const Matrix& total, const Matrix& matrix, const Targets& targets,
                    const Links beta, Indices ranks, double factor, Index low, Index high) {
    const auto out = total.values.view<T>("total");
    const auto source = matrix.values.view<const T>("values");
    const Links& alpha = targets.links;
    struct Swap {
        std::uint32_t column, source;
        T weight;
    };
    // The β links of a group that undo a downward α link, and an upward one.
    std::vector<Swap> swaps[2];
    std::vector<RowLink> room;
    for (Index group = 0; group + 1 < alpha.starts.size(); ++group) {
        const auto listed = list_links(targets, group, low, high, total.frame, matrix.frame, room);
        if (listed.size() == 0) continue;
        Index columns = 0, sources = 0, needed[2] = {};
        swaps[0].clear(), swaps[1].clear();
        const Index partner = group ^ targets.symmetry;
        for (Index link = beta.starts[partner]; link < beta.starts[partner + 1]; ++link) {
            if (beta.string[link] == beta.result[link]) continue;
            const Swap swap{std::uint32_t(ranks[beta.string[link]]),
                            std::uint32_t(ranks[beta.result[link]]), T(-factor * beta.sign[link])};
            columns = std::max(columns, Index(swap.column) + 1);
            sources = std::max(sources, Index(swap.source) + 1);
            swaps[!beta.upward[link]].push_back(swap);
        }
        for (const auto& [to, from, length, link_sign, upward] : listed) {
            const Swap* own = swaps[upward].data();
            Index count = needed[upward];
            while (count < Index(swaps[upward].size()) && own[count].column < length) ++count;
            needed[upward] = count;
            T* target = out.span(to, columns);
            const T *row = source.span(from, sources), sign = link_sign;
            for (Index j = 0; j < count; ++j)
                target[own[j].column] += sign * own[j].weight * row[own[j].source];
        }
    }
}

} // namespace

Index fci_panel_width(Index itemsize, Index rows) {
    const Index widest = itemsize == sizeof(float) ? widest_panel<float> : widest_panel<double>;
    return round_up(std::clamp<Index>(rows, 1, widest), fci_padding);
}

void fci_same_spin(Array out, Matrix matrix, Index symmetry, Sums families, Array integrals,
                   Array panels) {
    with_type<double, float>(out, "out", [&](auto number) {
        using T = decltype(number);
        same_spin(out.view<T>("out"), matrix.values.view<const T>("values"), matrix.frame, symmetry,
                  families, integrals.view<const T, 2>("integrals"), panels.view<T, 2>("panels"));
    });
}

void fci_opposite_spin(Matrix total, Matrix matrix, Targets targets, BetaOperator beta,
                       Indices cuts, bool share_columns, Array panels) {
    with_type<double, float>(total.values, "total", [&](auto number) {
        using T = decltype(number);
        const OppositeSpin<T> term(total, matrix, targets, beta, panels.view<T, 2>("panels"));
        share_columns ? term.by_columns() : term.by_bands(cuts);
    });
}

void fci_exchange_spins(Matrix total, Matrix matrix, Targets targets, Links beta, Indices ranks,
                        double factor) {
    with_type<double, float>(total.values, "total", [&](auto number) {
        const Indices edges = targets.edges;
        run_tasks(edges.size() - 1, int(edges.size() - 1), [&](Index share, int) {
            exchange_spins<decltype(number)>(total, matrix, targets, beta, ranks, factor,
                                             edges[share], edges[share + 1]);
        });
    });
}

} // namespace ipt
