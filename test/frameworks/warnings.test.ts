import { silenceWarnings } from 'gatepack';
import { validateInput } from 'gatepack/express';
import { expect, test } from 'vitest';
import { recordFaults } from '../support/faults.js';

test('a warning names its code, by which it can be silenced and turned on again', () => {
  const faults = recordFaults();
  const provoke = () => validateInput({ schema: {}, streamContentTypes: ['multipart/form-data'] });
  const restore = silenceWarnings('form_unchecked');
  provoke();
  expect(faults).toEqual([]);
  restore();
  provoke();
  expect([faults.map(({ code }) => code), console.error.mock.calls]).toEqual([
    ['invalid_setup'],
    [[expect.stringMatching(/^gatepack: warning: .* \[form_unchecked\]$/)]],
  ]);
  expect(() => silenceWarnings('form_uncheked')).toThrow('"form_unchecked"');
});
