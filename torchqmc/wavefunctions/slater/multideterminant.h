// The cofactors of `MultiSlater` in multideterminant.py, for the `Slater` of determinant.h.
//
// Walkers cross the nodes of the reference determinant freely. There the tables grow without bound and cancel in the
// minors, so all between the orbitals' values and the cofactors is in double precision.

#pragma once

#include "wavefunctions/slater/determinant.h"

// `Minors` of minors.py, for one table.
struct Minors {
    enum { ENTRY, SMALLER };

    Arguments& in;
    const int count = in.number();
    Array<int> counts{in};  // of the minors of each size
    Array<int> terms{in};   // [the sum of the sizes, (entry, smaller minor)]

    template <class Number>
    void forward(const Number* table, Number* minors) {
        ONE_THREAD minors[0] = Number{Doubles{} + 1};
        for (int size = 1, start = 1, first = 0; size < counts.size(); ++size) {
            for (int k : Split(counts(size))) {
                Number sum{};
                for (int t = first + (k + 1) * size - 1; t >= first + k * size; --t)
                    sum = table[terms(t, ENTRY)] * minors[terms(t, SMALLER)] - sum;
                minors[start + k] = sum;
            }
            start += counts(size), first += size * counts(size);
        }
    }

    // Adds to `by_table`, and overwrites `by_minors`.
    template <class Number>
    void backward(const Number* table, const Number* minors, Number* by_minors, Number* by_table) {
        for (int size = counts.size() - 1, last = count - 1, end = terms.size(); size > 0; --size) {
            for (int k : Split(counts(size))) {
                Number adjoint = by_minors[last - k];
                for (int t = end - (k + 1) * size; t < end - k * size; ++t, adjoint = -adjoint) {
                    const int entry = terms(t, ENTRY), smaller = terms(t, SMALLER);
                    accumulate(by_table[entry], adjoint * minors[smaller]);
                    if (size > 1) accumulate(by_minors[smaller], adjoint * table[entry]);
                }
            }
            last -= counts(size), end -= size * counts(size);
        }
    }
};

// Derivatives are found when they are asked for. So a sweep passes over the determinants only once for each spin.
template <class Plan, class Number = Doubles>
struct Expansion {
    using Single = typename Converted<Number>::Single;

    Arguments& in;
    const Spins& spins;
    const int columns = in.number();
    Plan plan{in};
    Array<int> strings{in};        // [determinants, 2], the minor of each spin
    Array<double> amplitudes{in};  // [determinants]
    Inverse<Number> reference{in, spins};
    Array<Number> tables{2, reference.size, columns}, minors{2, plan.count}, occupied{reference.size};

    // The sum over the reference determinant, and its derivatives for one spin.
    Number total;
    Array<Number> by_minors{plan.count}, adjoints{plan.count}, by_table{reference.size, columns}, excited{columns};
    Array<Single> cofactors{spins.electrons, columns};
    static constexpr int NONE = -1;
    int by_minors_for = NONE, by_table_for = NONE;  // spins
    int known_from = 0, known_to = 0;               // the electrons whose cofactors are up to date

    int orbitals(int) const { return columns; }

    void settle() { reference.settle(); }

    template <class Entry>
    void place(Array<Entry>& rows) {
        reference.place(rows);
        tables.clear();
        for (int e = 0; e < spins.electrons; ++e)
            for (int a : Split(spins.count(spins.of(e)), columns)) add_to_column(e, a, value_as<Number>(rows(e, a)));
        renew_minors(0), renew_minors(1);
        by_minors_for = NONE;
    }

    // The table changes by rank one. In lanes that keep their row, that change is zero.
    template <class Entry>
    OUTLINED void replace_row(int e, const Entry* row, Mask replaced) {
        const int spin = spins.of(e), count = spins.count(spin);
        reference.replace_row(e, row, replaced);
        for (int k : Split(count)) occupied(k) = value_as<Number>(row[k]);
        for (int a : Split(count, columns)) {
            Number residual = value_as<Number>(row[a]);
            for (int k = 0; k < count; ++k) residual -= occupied(k) * tables(spin, k, a);
            add_to_column(e, a, where(replaced, residual, Number{}));
        }
        renew_minors(spin);
    }

    Amplitude amplitude() {
        sum_for(by_minors_for == 1);
        return reference.amplitude().times(value_as<Lanes>(total));
    }

    OUTLINED const Single* of(int e) {
        if (known_from <= e && e < known_to) return &cofactors(e, 0);
        const int spin = spins.of(e), count = spins.count(spin);
        if (by_table_for != spin) differentiate(spin);
        const Number *column = reference.of(e), inverse = value_as<Number>(all(1)) / total;
        for (int a : Split(count, columns)) {
            Number sum{};
            for (int k = 0; k < count; ++k) sum += column[k] * by_table(k, a);
            cofactors(e, a) = value_as<Single>(excited(a) = sum * inverse);
        }
        for (int k : Split(count))
            cofactors(e, k) =
                value_as<Single>(column[k] - dot(&tables(spin, k, count), &excited(count), columns - count));
        known_from = e == known_to ? known_from : e, known_to = e + 1;
        return &cofactors(e, 0);
    }

    INLINE void add_to_column(int e, int a, Number factor) {
        const int spin = spins.of(e);
        const Number* column = reference.of(e);
        for (int k = 0; k < spins.count(spin); ++k) tables(spin, k, a) += factor * column[k];
    }

    OUTLINED void renew_minors(int spin) {
        plan.forward(&tables(spin, 0, 0), &minors(spin, 0));
        by_table_for = NONE, known_from = known_to = 0;
        if (by_minors_for != spin) by_minors_for = NONE;
    }

    // The sum is linear in the minors of one spin.
    OUTLINED void sum_for(int spin) {
        if (by_minors_for != spin) {
            by_minors.clear();
            for (int d : Split(strings.size()))
                accumulate(by_minors(strings(d, spin)), amplitudes(d) * minors(1 - spin, strings(d, 1 - spin)));
            by_minors_for = spin;
        }
        total = team_dot(&by_minors(0), &minors(spin, 0), plan.count);
    }

    void differentiate(int spin) {
        sum_for(spin);
        adjoints.copy(by_minors), by_table.clear();
        plan.backward(&tables(spin, 0, 0), &minors(spin, 0), &adjoints(0), &by_table(0, 0));
        by_table_for = spin;
    }
};
