/** Seeded and quick by default. FUZZ_RUNS and FUZZ_SEED search longer, or elsewhere. */
export const fuzz = (numRuns = 300) => ({
  seed: Number(process.env.FUZZ_SEED ?? 20261220),
  numRuns: Number(process.env.FUZZ_RUNS ?? numRuns),
});
