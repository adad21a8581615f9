import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { freePort } from '../support/services.js';

const [onExpress, withRoute, onKoa, client, ...others] = Array.from(
  readFileSync(new URL('../../README.md', import.meta.url), 'utf8').matchAll(/```js\n(.*?)```/gs),
  ([, code]) => code,
);

/** The README's programs. */
export const samples = [onExpress, onKoa, client, withRoute, ...others];

export function toCommonJs(code) {
  const imports = code.match(/^import .*\n/gm);
  const requires = imports.map((line) => line.replace(/^import (.*) from (.*);/, 'const $1 = require($2);'));
  return `${requires.join('')}(async () => {\n${code.replace(/^import .*\n/gm, '')}})();\n`;
}

/** Runs one of the README's servers, and gives the statuses of a good order, a bad one, and one with no key. */
export async function trySample(file) {
  const port = await freePort();
  const child = spawn(process.execPath, [file], { env: { PORT: port }, stdio: ['ignore', 'pipe', 'inherit'] });
  try {
    const [printed] = await Promise.race([once(child.stdout, 'data'), once(child, 'exit')]);
    const key = /gp_\w+/.exec(printed)?.[0];
    const post = async (body, headers = { 'x-api-key': key }) =>
      (
        await fetch(`http://127.0.0.1:${port}/orders`, {
          method: 'POST',
          body,
          headers: { 'content-type': 'application/json', ...headers },
        })
      ).status;
    return [await post('{"sku":"tea"}'), await post('{}'), await post('{}', {})];
  } finally {
    child.kill();
  }
}

/** The blocks of code under one heading of the manual. */
export function samplesUnder(page, heading) {
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');
  const section = text.split(/^#+ /m).find((part) => part.startsWith(`${heading}\n`));
  return Array.from(section.matchAll(/```\w+\n(.*?)```/gs), ([, code]) => code);
}
