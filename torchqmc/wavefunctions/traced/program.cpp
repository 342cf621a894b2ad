// Runs a list of scalar instructions for a few dozen walkers at a time. See program.py, which writes the list.

#include <math.h>

#include <algorithm>
#include <cstdint>
#include <vector>

// glibc has vectorised versions of these, but declares them only for code that gives up infinities.
#if defined(__x86_64__) && !defined(__clang__) && __GLIBC__ == 2 && __GLIBC_MINOR__ >= 35
#define VECTORISED(name, ...) extern "C" double name(__VA_ARGS__) noexcept __attribute__((const, simd("notinbranch")));
VECTORISED(atan, double)
VECTORISED(cos, double)
VECTORISED(erf, double)
VECTORISED(erfc, double)
VECTORISED(exp, double)
VECTORISED(expm1, double)
VECTORISED(log, double)
VECTORISED(log1p, double)
VECTORISED(pow, double, double)
VECTORISED(sin, double)
VECTORISED(tanh, double)
#endif

enum Operation {  // as in program.py
    SUM, LAYER, COORDINATE, OUTPUT, WHERE, LT, LE, EQ, FLOOR, ROUND, SIGN, POW,
    ABS, ATAN, COS, ERF, ERFC, EXP, EXPM1, LOG, LOG1P, RECIPROCAL, SIGMOID, SIN, SQRT, TANH
};

// An instruction is its operation, its target and three operands, of which the unused ones are zero. Those of a sum
// count its terms with one register and with two, whose numbers follow. Each term also takes the next of the factors.
// A layer has four targets, and then the count and the registers of the terms that they share, with four factors each.
struct Program {
    const int32_t *code, *end;
    const double* factors;
    int64_t registers;
};

constexpr int WIDEST = 32, BATCH = 4;
constexpr double LEAST_EXPONENT = -700;  // below it the vectorised exponential is slow

#define LANES _Pragma("omp simd simdlen(VECTOR)") for (int k = 0; k < WIDTH; ++k)
#define REPEAT(count) _Pragma("GCC unroll 16") for (int k = 0; k < count; ++k)
#define UNROLLED REPEAT(WIDTH / VECTOR)

#if defined(__AVX512F__)
constexpr int VECTOR = 8;
#elif defined(__AVX__)
constexpr int VECTOR = 4;
#else
constexpr int VECTOR = 2;
#endif
typedef double Vector __attribute__((vector_size(8 * VECTOR), may_alias));

struct alignas(64) Register {
    double lanes[WIDEST];
};

// For `count` walkers, which are the first of `walkers` in each row of the inputs and outputs.
template <int WIDTH>
void run_block(Program program, double* memory, const double* inputs, double* outputs, int64_t walkers, int count) {
    const double* factor = program.factors;
    const auto vectors = [memory](int64_t number) { return reinterpret_cast<Vector*>(memory + number * WIDTH); };
    const Vector zero = {}, one = zero + 1;
    UNROLLED vectors(0)[k] = one;
    for (const int32_t* code = program.code; code < program.end;) {
        const int32_t operation = code[0], target = code[1], first = code[2], second = code[3], third = code[4];
        code += 5;
        if (operation == SUM) {
            Vector sum[WIDTH / VECTOR] = {};
            for (int term = 0; term < first; ++term, ++code, ++factor)
                UNROLLED sum[k] += *factor * vectors(code[0])[k];
            for (int term = 0; term < second; ++term, code += 2, ++factor)
                UNROLLED sum[k] += *factor * vectors(code[0])[k] * vectors(code[1])[k];
            UNROLLED vectors(target)[k] = sum[k];
            continue;
        }
        if (operation == LAYER) {
            const int32_t terms = *code++, targets[BATCH] = {target, first, second, third};
            constexpr int PART = std::min(WIDTH / VECTOR, VECTOR == 8 ? 4 : 2);  // so that the sums fit the processor
            for (int start = 0; start < WIDTH / VECTOR; start += PART) {
                Vector sums[BATCH * PART] = {};
                for (int term = 0; term < terms; ++term) {
                    const Vector* shared = vectors(code[term]) + start;
                    REPEAT(BATCH * PART) sums[k] += factor[BATCH * term + k / PART] * shared[k % PART];
                }
                REPEAT(BATCH * PART) vectors(targets[k / PART])[start + k % PART] = sums[k];
            }
            code += terms, factor += BATCH * terms;
            continue;
        }
        Vector *outs = vectors(target), *xs = vectors(first), *ys = vectors(second), *zs = vectors(third);
        double *out = memory + int64_t(target) * WIDTH, *x = memory + int64_t(first) * WIDTH;
        double* y = memory + int64_t(second) * WIDTH;
        switch (operation) {
            case COORDINATE:
                std::copy_n(inputs + first * walkers, count, out);
                std::fill(out + count, out + WIDTH, out[0]);
                break;
            case OUTPUT: std::copy_n(out, count, outputs + first * walkers); break;
            case WHERE: UNROLLED outs[k] = xs[k] != 0 ? ys[k] : zs[k]; break;
            case LT: UNROLLED outs[k] = xs[k] < ys[k] ? one : zero; break;
            case LE: UNROLLED outs[k] = xs[k] <= ys[k] ? one : zero; break;
            case EQ: UNROLLED outs[k] = xs[k] == ys[k] ? one : zero; break;
            case POW: LANES out[k] = pow(x[k], y[k]); break;
            case ABS: LANES out[k] = fabs(x[k]); break;
            case ATAN: LANES out[k] = atan(x[k]); break;
            case COS: LANES out[k] = cos(x[k]); break;
            case ERF: LANES out[k] = erf(x[k]); break;
            case ERFC: LANES out[k] = erfc(x[k]); break;
            case EXP: {
                Register spare;
                Vector* bounded = reinterpret_cast<Vector*>(spare.lanes);
                UNROLLED bounded[k] = xs[k] < LEAST_EXPONENT ? zero : xs[k];
                LANES spare.lanes[k] = exp(spare.lanes[k]);
                UNROLLED outs[k] = xs[k] < LEAST_EXPONENT ? zero : bounded[k];
                break;
            }
            case EXPM1: LANES out[k] = expm1(x[k]); break;
            case FLOOR: LANES out[k] = floor(x[k]); break;
            case LOG: LANES out[k] = log(x[k]); break;
            case LOG1P: LANES out[k] = log1p(x[k]); break;
            case RECIPROCAL: LANES out[k] = 1 / x[k]; break;
            case ROUND: LANES out[k] = nearbyint(x[k]); break;
            case SIGMOID: LANES out[k] = 1 / (1 + exp(-x[k])); break;
            case SIGN: UNROLLED outs[k] = xs[k] > 0 ? one : xs[k] < 0 ? -one : zero; break;
            case SIN: LANES out[k] = sin(x[k]); break;
            case SQRT: LANES out[k] = sqrt(x[k]); break;
            case TANH: LANES out[k] = tanh(x[k]); break;
        }
    }
}

extern "C" void run(const Program* program, const double* inputs, double* outputs, int64_t walkers) {
    thread_local std::vector<Register> registers;
    registers.resize(std::max<std::size_t>(registers.size(), program->registers));
    for (int64_t start = 0; start < walkers; start += WIDEST) {
        const int count = std::min<int64_t>(WIDEST, walkers - start);
        const auto block = count > WIDEST / 2 ? run_block<WIDEST> : run_block<WIDEST / 2>;
        block(*program, registers[0].lanes, inputs + start, outputs + start, walkers, count);
    }
}
