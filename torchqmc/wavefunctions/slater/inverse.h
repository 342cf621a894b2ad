// The inverse of each spin's matrix of orbitals, in `Lanes` or in a wider kind of number.
//
// Replacing a row also removes that row's rounding error from the inverse, so errors do not build up over the moves.
// A large matrix does not fit the fastest cache. Its updates are therefore delayed, and several of them are applied in
// one pass (McDaniel et al., J. Chem. Phys. 147, 174107).

#pragma once

#include "runtime/dual.h"
#include "wavefunctions/base.h"

template <class Number>
struct Inverse {
    static constexpr int DELAY = 16, SMALLEST_DELAYED = 24, TOGETHER = 4, PIECE = 40, NONE = -1;
    static constexpr int COLUMNS = (MANY_REGISTERS ? 4 : 2) / (sizeof(Number) > sizeof(Lanes) ? 2 : 1);

    Arguments& in;
    const Spins& spins;
    const int size = std::max(spins.count(0), spins.count(1));
    const bool delays = size >= SMALLEST_DELAYED && TEAM == 1;
    const int most = size < 100 ? DELAY / 2 : DELAY;  // updates that wait
    Array<Number> cofactors{spins.electrons, pitch(size)};
    Array<Number> matrix{size, size};  // of one spin, while it is inverted
    Array<Lanes> pivots{size};
    Amplitude total;

    // Each waiting update has its row, the new column of its electron, and its overlaps with the earlier columns.
    Array<Number> rows{delays ? DELAY : 1, pitch(size)}, columns{delays * DELAY, pitch(size)},
        overlaps{delays * DELAY, DELAY};
    int electrons[DELAY], waiting = 0, found = NONE;  // the last has its present column in `columns(waiting)`

    int orbitals(int spin) const { return spins.count(spin); }
    Amplitude amplitude() const { return total; }

    // It writes nothing once the updates are settled.
    INLINE const Number* of(int e) {
        return waiting && spins.of(e) == spins.of(electrons[0]) ? present_column(e) : &cofactors(e, 0);
    }

    // Gauss-Jordan elimination: the rows of the identity are replaced one by one, each by the row with the largest
    // pivot.
    template <class Entry>
    OUTLINED void place(Array<Entry>& given) {
        total = {all(1), Doubles{}}, waiting = 0, found = NONE;
        cofactors.clear();
        for (int spin = 0; spin < 2; ++spin) {
            const int first = spins.first(spin), count = spins.count(spin);
            for (int e : Split(count)) {
                cofactors(first + e, e) = value_as<Number>(all(1));
                for (int k = 0; k < count; ++k) matrix(e, k) = value_as<Number>(given(first + e, k));
            }
            for (int seat = 0; seat < count; ++seat) {
                const Lanes pivot = best_row(seat, of(first + seat), count);
                ONE_THREAD pivots(seat) = pivot;
                exchange(matrix, 0, seat, count);
                total.sign = pivot == Real(seat) ? total.sign : -total.sign;
                for (int k : Split(count)) rows(waiting, k) = matrix(seat, k);
                update(first + seat, ~Mask{});
            }
            settle();
            for (int seat = count - 1; seat >= 0; --seat) exchange(cofactors, first, seat, count);
        }
    }

    template <class Entry>
    INLINE void replace_row(int e, const Entry* row, Mask replaced) {
        if (waiting && (spins.of(e) != spins.of(electrons[0]) || e <= electrons[waiting - 1])) settle();
        for (int k : Split(spins.count(spins.of(e))))
            rows(waiting, k) = where(replaced, value_as<Number>(row[k]), Number{});
        update(e, replaced);
    }

    // Applies the waiting updates.
    OUTLINED void settle() {
        if (!waiting) return;
        const int first = spins.first(spins.of(electrons[0])), count = spins.count(spins.of(electrons[0]));
        for (; waiting % TOGETHER; electrons[waiting++] = NONE) {
            for (int k = 0; k < count; ++k) rows(waiting, k) = columns(waiting, k) = Number{};
            for (int i = 0; i < waiting; ++i) overlaps(waiting, i) = Number{};
        }
        for (int e = first; e < first + count; e += COLUMNS) settle_columns(e, first + count - 1, count);
        waiting = 0, found = NONE;
    }

  private:
    // The `column` is zero beyond the `seat`.
    INLINE Lanes best_row(int seat, const Number* column, int count) {
        Lanes largest{}, best = all(seat);
        for (int other = seat; other < count; ++other) {
            const Lanes pivot = abs(value_as<Lanes>(team_dot(&matrix(other, 0), column, seat + 1)));
            best = pivot > largest ? all(other) : best, largest = max(pivot, largest);
        }
        return best;
    }

    // Of the row `seat` and its pivot's, in each lane.
    OUTLINED void exchange(Array<Number>& table, int first, int seat, int count) {
        for (int other = seat + 1; other < count; ++other)
            if (const Mask chosen = pivots(seat) == Real(other); any(chosen))
                for (int k : Split(count)) swap(chosen, table(first + seat, k), table(first + other, k));
    }

    // By the formula of Sherman and Morrison, for the next of the `rows`. That is zero in the lanes that keep theirs.
    OUTLINED void update(int e, Mask replaced) {
        const int first = spins.first(spins.of(e)), count = spins.count(spins.of(e));
        const Number *row = &rows(waiting, 0), *old = of(e), one = value_as<Number>(all(1));
        const Number ratio = where(replaced, team_dot(row, old, count), one), inverse = one / ratio;
        Number* column = delays ? &columns(waiting, 0) : &cofactors(e, 0);
        for (int k : Split(count)) column[k] = old[k] * inverse;
        total = total.times(value_as<Lanes>(ratio));
        if (delays) {
            for (int k = 0; k < count; ++k) cofactors(e, k) = Number{};
            for (int i = 0; i < waiting; ++i) overlaps(waiting, i) = dot(row, &columns(i, 0), count);
            electrons[waiting++] = e, found = NONE;
            if (waiting == most) settle();
            return;
        }
        for (int other : Split(first, first + count)) {
            if (other == e) continue;
            Number* theirs = &cofactors(other, 0);
            const Number overlap = dot(row, theirs, count);
            for (int k = 0; k < count; ++k) theirs[k] -= overlap * column[k];
        }
    }

    // How much of the column of update `j` leaves that of electron `e`, given its overlap with the stored column. The
    // update's own electron has a stored column of zeros, and gets the whole of the new one.
    INLINE Number share(int j, int e, Number overlap, const Number* earlier) {
        for (int i = 0; i < j; ++i) overlap -= overlaps(j, i) * earlier[i];
        return e == electrons[j] ? value_as<Number>(all(-1)) : overlap;
    }

    OUTLINED const Number* present_column(int e) {
        Number *column = &columns(waiting, 0), shares[DELAY];
        if (found == e) return column;
        const int count = spins.count(spins.of(e));
        for (int j = 0; j < waiting; ++j) shares[j] = share(j, e, dot(&rows(j, 0), &cofactors(e, 0), count), shares);
        for (int k = 0; k < count; ++k) {
            Number entry = cofactors(e, k);
            for (int j = 0; j < waiting; ++j) entry -= shares[j] * columns(j, k);
            column[k] = entry;
        }
        found = e;
        return column;
    }

    // For `COLUMNS` electrons from `e` on. The `last` one is repeated if there are too few. A `PIECE` of each column
    // stays in the fastest cache while all updates pass it.
    INLINE void settle_columns(int e, int last, int count) {
        Number *stored[COLUMNS], shares[COLUMNS][DELAY];
        UNROLLED_FOR (int c = 0; c < COLUMNS; ++c) stored[c] = &cofactors(std::min(e + c, last), 0);
        for (int begin = 0; begin < count; begin += PIECE)
            for (int start = 0, end = std::min(begin + PIECE, count); start < waiting; start += TOGETHER) {
                Number sums[COLUMNS][TOGETHER];
                for_tile([&](int c, int j) INLINED { sums[c][j] = begin ? shares[c][start + j] : Number{}; });
                const Number* row = &rows(start, 0);
                for (int k = begin; k < end; ++k)
                    for_tile([&](int c, int j) INLINED { sums[c][j] += row[j * pitch(size) + k] * stored[c][k]; });
                for_tile([&](int c, int j) INLINED { shares[c][start + j] = sums[c][j]; });
            }
        for (int j = 0; j < waiting; ++j)
            UNROLLED_FOR (int c = 0; c < COLUMNS; ++c)
                shares[c][j] = share(j, std::min(e + c, last), shares[c][j], shares[c]);
        for (int begin = 0; begin < count; begin += PIECE)
            for (int start = 0, end = std::min(begin + PIECE, count); start < waiting; start += TOGETHER) {
                Number factors[COLUMNS][TOGETHER], entries[COLUMNS];
                for_tile([&](int c, int j) INLINED { factors[c][j] = shares[c][start + j]; });
                const Number* column = &columns(start, 0);
                for (int k = begin; k < end; ++k) {
                    UNROLLED_FOR (int c = 0; c < COLUMNS; ++c) entries[c] = stored[c][k];
                    for_tile([&](int c, int j) INLINED { entries[c] -= factors[c][j] * column[j * pitch(size) + k]; });
                    UNROLLED_FOR (int c = 0; c < COLUMNS; ++c) stored[c][k] = entries[c];
                }
            }
    }

    template <class Use>
    static INLINE void for_tile(Use use) {
        UNROLLED_FOR (int j = 0; j < TOGETHER; ++j)
            UNROLLED_FOR (int c = 0; c < COLUMNS; ++c) use(c, j);
    }
};
