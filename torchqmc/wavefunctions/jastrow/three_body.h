// `ThreeBodyJastrow` of three_body.py. The template counts the powers in each kind of polynomial, and the features of
// an element. If the three-body term is `ADDITIVE`, its couplings are zero unless s or t is.

#pragma once

#include "wavefunctions/base.h"
#include "wavefunctions/jastrow/radial.h"

template <class Cell, int FEATURE, int ONE, int TWO, int THREE, int FEATURES, bool ADDITIVE>
struct ThreeBodyJastrow {
    static constexpr int MOST_POINTS = 12;

    Arguments& in;
    Cell cell{in};
    Spins spins{in};
    Points centres{in};
    Array<int> atoms{in};   // the number of each centre in the system
    Array<int> starts{in};  // of the centres of each element, which stand together
    Array<Real> rates{in};
    const Real pair_rate = in.number(), cutoff_scale = in.number();
    Array<Real> basis{in};                 // [FEATURES, FEATURE]
    Array<Real> one_body{in};              // [spin, elements, ONE]
    Array<Real> two_body{in};              // [spin, the partner's spin, TWO]
    Array<Real> couplings{in};             // [spin, the partner's spin, s, t, THREE]
    const int terms = couplings.shape[2];  // h_0 = 1 and the features
    const int elements = std::max(starts.size() - 1, 0), sourced = ADDITIVE ? 1 : terms;
    Array<Lanes> sources{2, spins.electrons, sourced, THREE};  // the partner's side, summed over t
    PrivateArray<Field> present{terms}, proposed{terms};       // the h_s of the electron that moves
    PrivateArray<Lanes> sums{terms}, at_points{MOST_POINTS, terms};
    Array<Lanes> more_sources{2 * ADDITIVE, spins.electrons, terms, THREE};  // for `pull_back`
    Array<Lanes> before{spins.electrons};  // the terms that involve each, as `at` found them

    void place(Array<Vector>& positions) {
        for (int e = 0; e < spins.electrons && terms; ++e) {
            one_body_terms<VALUE>(e, positions(e), &present(0));
            update_sources(e);
        }
    }

    Amplitude amplitude(Array<Vector>& positions) {
        Doubles log{};
        for (int e = 0; e < spins.electrons; ++e) {
            const Lanes alone = one_body_terms<VALUE>(e, positions(e), &present(0)).value;
            log += cast<Doubles>(alone + pair_terms<VALUE>(positions, e, positions(e), &present(0)).value / 2);
        }
        return {all(1), log};
    }

    template <Order ORDER>
    Field at(Array<Vector>& positions, int e) {
        const Field sum = all_terms<ORDER>(positions, e, positions(e), &present(0));
        ONE_THREAD before(e) = sum.value;
        return sum;
    }

    ElectronRatio propose(Array<Vector>& positions, int e, const Vector& point) {
        const Field sum = all_terms<GRADIENT>(positions, e, point, &proposed(0));
        return {exp(sum.value - before(e)), sum.gradient};
    }

    void accept(int e, Mask accepted) {
        for (int s = 0; s < terms; ++s) present(s).value = accepted ? proposed(s).value : present(s).value;
        update_sources(e);
    }

    template <int POINTS>
    void ratios(Array<Vector>& positions, const Picked& picked, const Vector* points, Lanes* products) {
        Lanes start{};
        for (int e = 0; e < spins.electrons; ++e) start = picked.is(e) ? before(e) : start;
        if constexpr (ADDITIVE)
            for (int p = 0; p < POINTS; ++p) {
                Lanes log = one_body_terms<VALUE>(spins.first(picked.spin), points[p], &proposed(0)).value - start;
                log += additive_pairs<VALUE>(positions, picked, points[p], &proposed(0)).value;
                products[p] *= exp(log);
            }
        else
            ratios_with_products<POINTS>(positions, picked, points, start, products);
    }

    // The points share each partner's sources, which are so read once.
    template <int POINTS>
    INLINE void ratios_with_products(Array<Vector>& positions, const Picked& picked, const Vector* points, Lanes start,
                                     Lanes* products) {
        const int spin = picked.spin;
        Lanes logs[POINTS];
        for (int p = 0; p < POINTS; ++p) {
            logs[p] = once(one_body_terms<VALUE>(spins.first(spin), points[p], &proposed(0)).value - start);
            for (int s = 0; s < terms; ++s) at_points(p, s) = proposed(s).value;
        }
        for (int j : Split(spins.electrons)) {
            Lanes x[POINTS], pairs[POINTS];
            UNROLLED_FOR (int p = 0; p < POINTS; ++p) {
                x[p] = between(points[p], positions(j)).x;
                pairs[p] = polynomial<TWO>(&two_body(spin, spins.of(j), 0), x[p]).value;
            }
            for (int s = 0; s < terms; ++s)
                UNROLLED_FOR (int p = 0; p < POINTS; ++p)
                    pairs[p] += at_points(p, s) * polynomial<THREE>(&sources(spin, j, s, 0), x[p]).value;
            UNROLLED_FOR (int p = 0; p < POINTS; ++p) logs[p] += picked.is(j) ? Lanes{} : pairs[p];
        }
        for (int p = 0; p < POINTS; ++p) products[p] *= exp(team_sum(logs[p]));
    }

    // By the entries of `one_body`, `two_body` and `couplings`.
    Lanes* pull_back(Array<Vector>& positions, const Cotangent& cotangent, Lanes* entries) {
        Lanes *by_one = entries, *by_two = by_one + one_body.length(), *by_three = by_two + two_body.length();
        Array<Lanes>& by_sources = ADDITIVE ? more_sources : sources;
        by_sources.clear();
        for (int e = 0; e < spins.electrons; ++e) {
            const int spin = spins.of(e);
            const auto weighed = [&](Lanes share, const Field& f) INLINED {
                return share * f.value + dot(cotangent.gradient(e), f.gradient) + cotangent.laplacian * f.laplacian;
            };
            for (int element = 0; element < elements; ++element)
                for (int a : Split(starts(element), starts(element + 1))) {
                    const ScaledDistance r = from_centre(a, positions(e));
                    Lanes* by_powers = by_one + (&one_body(spin, element, 0) - &one_body(0));
                    r.for_powers<ONE>([&](int p, const Jet& power) {
                        accumulate(by_powers[p], weighed(cotangent.log, r.field(power)));
                    });
                }
            one_body_terms<LAPLACIAN>(e, positions(e), &present(0));
            for (int s = 0; s < terms; ++s) sums(s) = weighed(Lanes{}, present(s));
            for (int j : Split(spins.electrons)) {
                if (j == e) continue;
                const ScaledDistance r = between(positions(e), positions(j));
                Jet powers[std::max(TWO, THREE)];
                Lanes plain[std::max(TWO, THREE)];
                r.for_powers<std::max(TWO, THREE)>([&](int p, const Jet& power) {
                    powers[p] = power, plain[p] = weighed(cotangent.log / 2, r.field(power));
                });
                UNROLLED_FOR (int p = 0; p < TWO; ++p) accumulate(by_two[(2 * spin + spins.of(j)) * TWO + p], plain[p]);
                for (int s = 0; s < terms; ++s) {
                    const Lanes mixed = 2 * cotangent.laplacian * r.slope_over_r * dot(present(s).gradient, r.offset);
                    UNROLLED_FOR (int p = 0; p < THREE; ++p)
                        by_sources(spin, j, s, p) +=
                            present(s).value * plain[p] + sums(s) * powers[p].value + mixed * powers[p].slope;
                }
            }
        }
        for (int j = 0; j < spins.electrons && terms; ++j) {
            one_body_terms<VALUE>(j, positions(j), &present(0));
            for (int spin = 0; spin < 2; ++spin)
                for (int s : Split(terms))
                    for (int t = 0; t < (ADDITIVE && s ? 1 : terms); ++t) {
                        Lanes* by_couplings = by_three + (&couplings(spin, spins.of(j), s, t, 0) - &couplings(0));
                        UNROLLED_FOR (int p = 0; p < THREE; ++p)
                            by_couplings[p] += present(t).value * by_sources(spin, j, s, p);
                    }
        }
        return by_three + couplings.length();
    }

    INLINE ScaledDistance from_centre(int a, const Vector& point) {
        return {cell.shortest(point - centres[a]), rates(a), cutoff_scale};
    }

    INLINE ScaledDistance between(const Vector& point, const Vector& partner) {
        return {cell.shortest(point - partner), pair_rate, cutoff_scale};
    }

    template <Order ORDER>
    OUTLINED Field all_terms(Array<Vector>& positions, int e, const Vector& point, Field* features) {
        Field sum = one_body_terms<ORDER>(e, point, features);
        sum.add<ORDER>(pair_terms<ORDER>(positions, e, point, features));
        return sum;
    }

    // chi, and on the way the features.
    template <Order ORDER>
    INLINE Field one_body_terms(int e, const Vector& point, Field* features) {
        Field chi{};
        if (terms) features[0] = Field{all(1)};
        for (int element = 0; element < elements; ++element) {
            Field totals[std::max(FEATURES, 1)] = {};
            for (int a : Split(starts(element), starts(element + 1))) {
                const ScaledDistance r = from_centre(a, point);
                chi.add<ORDER>(r.field(polynomial<ONE>(&one_body(spins.of(e), element, 0), r.x)));
                UNROLLED_FOR (int k = 0; k < FEATURES; ++k)
                    totals[k].template add<ORDER>(r.field(polynomial<FEATURE>(&basis(k, 0), r.x)));
            }
            UNROLLED_FOR (int k = 0; k < FEATURES; ++k)
                features[1 + k * elements + element] = team_sum<ORDER>(totals[k]);
        }
        return team_sum<ORDER>(chi);
    }

    template <Order ORDER>
    INLINE Field pair_terms(Array<Vector>& positions, int e, const Vector& point, const Field* features) {
        const int spin = spins.of(e);
        if constexpr (ADDITIVE) return additive_pairs<ORDER>(positions, {spin, all(e)}, point, features);
        Field total{};
        for (int s = 0; s < terms; ++s) sums(s) = Lanes{};
        for (int j : Split(spins.electrons)) {
            if (j == e) continue;
            const ScaledDistance r = between(point, positions(j));
            Jet pair = polynomial<TWO>(&two_body(spin, spins.of(j), 0), r.x);
            Vector mixed{};
            for (int s = 0; s < terms; ++s) {
                const Jet g = polynomial<THREE>(&sources(spin, j, s, 0), r.x);
                pair.add(features[s].value, g);
                if (ORDER >= GRADIENT) sums(s) += g.value;
                if (ORDER >= LAPLACIAN) mixed += g.slope * features[s].gradient;
            }
            total.add<ORDER>(r.field(pair));
            if (ORDER >= LAPLACIAN) total.laplacian += 2 * r.slope_over_r * dot(mixed, r.offset);
        }
        for (int s = 1; s < terms && ORDER >= GRADIENT; ++s)
            total.add<ORDER>(sums(s), {Lanes{}, features[s].gradient, features[s].laplacian});
        return team_sum<ORDER>(total);
    }

    // Each pair has one polynomial, whose coefficients are those of the electron plus those of its partner.
    template <Order ORDER>
    INLINE Field additive_pairs(Array<Vector>& positions, const Picked& electron, const Vector& point,
                                const Field* features) {
        constexpr int POWERS = std::max(TWO, THREE);
        Field total{};
        for (int spin = electron.spin, theirs = 0; theirs < 2; ++theirs) {
            Lanes own[POWERS] = {}, powers[THREE] = {};
            Vector slopes[THREE] = {};  // the gradients of the powers, summed over the partners like those
            UNROLLED_FOR (int p = 0; p < TWO; ++p) own[p] = all(two_body(spin, theirs, p));
            for (int s = 1; s < terms; ++s)
                UNROLLED_FOR (int p = 0; p < THREE; ++p) own[p] += couplings(spin, theirs, s, 0, p) * features[s].value;
            for (int j : Split(spins.first(theirs), spins.first(theirs) + spins.count(theirs))) {
                const Vector offset = cell.shortest(point - positions(j));
                const Lanes beyond = all(1 / cutoff_scale);  // an electron is no partner of itself
                const ScaledDistance r(offset, electron.is(j) ? beyond : square(offset), pair_rate, cutoff_scale);
                const Lanes* source = &sources(spin, j, 0, 0);
                Lanes coefficients[POWERS], power = all(1);
                UNROLLED_FOR (int p = 0; p < POWERS; ++p) coefficients[p] = p < THREE ? own[p] + source[p] : own[p];
                total.add<ORDER>(r.field(polynomial<POWERS>(coefficients, r.x)));
                UNROLLED_FOR (int p = 0; p < THREE; ++p, power *= r.x) {
                    if (ORDER >= GRADIENT) powers[p] += power;
                    if (ORDER >= LAPLACIAN && p + 1 < THREE) slopes[p + 1] += power * (r.slope_over_r * offset);
                }
            }
            for (int s = 1; s < terms && ORDER >= GRADIENT; ++s) {
                Field factor{};
                UNROLLED_FOR (int p = 0; p < THREE; ++p) {
                    factor.value += couplings(spin, theirs, s, 0, p) * powers[p];
                    factor.gradient += Real(p) * couplings(spin, theirs, s, 0, p) * slopes[p];
                }
                total.add<ORDER>(factor.value, {Lanes{}, features[s].gradient, features[s].laplacian});
                if (ORDER >= LAPLACIAN) total.laplacian += 2 * dot(factor.gradient, features[s].gradient);
            }
        }
        return team_sum<ORDER>(total);
    }

    // From the features in `present`.
    OUTLINED void update_sources(int e) {
        for (int spin = 0; spin < 2; ++spin)
            for (int s : Split(sourced)) {
                Lanes summed[THREE] = {};
                for (int t = 0; t < terms; ++t)
                    UNROLLED_FOR (int p = 0; p < THREE; ++p)
                        summed[p] += couplings(spin, spins.of(e), s, t, p) * present(t).value;
                UNROLLED_FOR (int p = 0; p < THREE; ++p) sources(spin, e, s, p) = summed[p];
            }
    }
};
