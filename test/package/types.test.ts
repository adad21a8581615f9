import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';

test('the accessors give the types of their schemas', () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node'.split(' ');
  const { stdout, status } = spawnSync('node_modules/.bin/tsc', [...flags, 'test/package/typed-accessors.mts'], {
    encoding: 'utf8',
  });
  expect([stdout, status]).toEqual(['', 0]);
}, 60_000);
