import { execFileSync } from 'node:child_process';
import { print, quick } from './support/measure.js';

const pack = "await import('express'); await import('gatepack'); const pack = await import('gatepack/express');";
const APPS = {
  'Express and the pack': `${pack} pack.validateInput();`,
  'Express alone': "await import('express');",
  'with a JSON Schema': `${pack} pack.validateInput({ schema: { type: 'object' } });`,
  'with jwtAuth': `${pack} pack.jwtAuth({ secret: 'x'.repeat(32) });`,
};

/** In a new process each time, and until nothing is left to load. */
function msToStart(code) {
  const script = `const start = performance.now(); ${code} process.once('beforeExit', () => console.log(performance.now() - start));`;
  return Number(execFileSync(process.execPath, ['--input-type=module', '-e', script]));
}

const round = () => Object.fromEntries(Object.entries(APPS).map(([name, code]) => [name, msToStart(code)]));
print('Importing and setting up', 'ms', Array.from({ length: quick ? 1 : 21 }, round));
