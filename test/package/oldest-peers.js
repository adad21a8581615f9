// Runs the HTTP suites on the oldest Express and Koa of each major version that peerDependencies allows.
import { readFileSync } from 'node:fs';
import { project, run } from './projects.js';

const { peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));

/** For "^4.18 || ^5", 4.18.0 and 5.0.0. */
function oldestOf(name) {
  return peerDependencies[name]
    .split('||')
    .map((range) => [...range.trim().slice(1).split('.'), 0, 0].slice(0, 3).join('.'));
}

export function checkOldestPeers() {
  const [[express4, express5], [koa2, koa3]] = ['express', 'koa'].map(oldestOf);
  const packages = [`express4@npm:express@${express4}`, `express@${express5}`, `koa2@npm:koa@${koa2}`, `koa@${koa3}`];
  process.env.OLDEST_PEERS = project(`Express ${express4} and ${express5}, and Koa ${koa2} and ${koa3}`, ...packages);
  run('.', 'npx', 'vitest', 'run', '--config', 'test/package/oldest-peers.config.ts');
}
