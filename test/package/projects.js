import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export const scratch = mkdtempSync(join(tmpdir(), 'gatepack-package-'));
export const run = (cwd, program, ...args) =>
  execFileSync(program, args, { cwd, stdio: ['ignore', 'inherit', 'inherit'] });
export const install = (folder, ...packages) =>
  run(folder, 'npm', 'install', '--silent', '--no-audit', '--no-fund', ...packages);

export function project(name, ...packages) {
  console.log(`A project with ${name}`);
  const folder = join(scratch, name.replace(/\W+/g, '-'));
  mkdirSync(folder);
  writeFileSync(join(folder, 'package.json'), '{}');
  install(folder, ...packages);
  return folder;
}
