import { spawnSync } from 'node:child_process';
import { availableParallelism } from 'node:os';

/** Short rounds, to check that the benchmarks still run. Their figures mean nothing. */
export const quick = process.argv.includes('--quick');

export const canPin = availableParallelism() > 1 && spawnSync('taskset', ['-c', '0', 'true']).status === 0;

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/**
 * Prints each contender's median cost, and how many times faster the first is.
 * Ratios are taken within a round, where both met the same noise.
 */
export function print(title, unit, rounds) {
  const names = Object.keys(rounds[0]);
  console.log(`\n${title}`);
  for (const name of names) {
    const cost = median(rounds.map((round) => round[name])).toFixed(unit.startsWith('ns') ? 0 : 1);
    const ratios = rounds.map((round) => round[name] / round[names[0]]);
    const range = `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`;
    const ratio = name === names[0] ? '' : `   ${names[0]} is ${median(ratios).toFixed(2)}x as fast (${range})`;
    console.log(`  ${name.padEnd(22)}${cost.padStart(9)} ${unit}${ratio}`);
  }
}

/** Times functions in this process, by turns. Each is given a count, and does its work that many times. */
export async function race(title, count, contenders) {
  const times = quick ? Math.ceil(count / 100) : count;
  const rounds = [];
  for (let round = 0; round < (quick ? 3 : 17); round++) {
    const costs = {};
    for (const [name, run] of Object.entries(contenders)) {
      const start = process.hrtime.bigint();
      await run(times);
      costs[name] = Number(process.hrtime.bigint() - start) / times;
    }
    rounds.push(costs);
  }
  print(title, 'ns', rounds.slice(2));
}
