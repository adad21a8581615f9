import { CircuitBreaker } from 'gatepack';
import { jwtAuth, rateLimit, validateInput, validateOpenApi } from 'gatepack/express';
import { expect, test } from 'vitest';
import { apiOf } from '../support/openapi.js';

const api = await apiOf({});

test.each([
  ['max', 'limit', rateLimit],
  ['limit', 'maxBodyBytes', validateInput],
  ['credentialsRequired', 'optional', jwtAuth],
  ['resetTimeout', 'openDurationMs', (options) => new CircuitBreaker(options)],
  ['validateRequests', 'unknownQuery and readOnly', (options) => validateOpenApi(api, options)],
  ['validateFormats', 'formats', (options) => validateOpenApi(api, options)],
  ['validateResponses', 'responses', (options) => validateOpenApi(api, options)],
])("the error for a peer's option %s names %s", (theirs, ours, setUp) => {
  expect(() => setUp({ [theirs]: 1 })).toThrow(`"${theirs}". In its place, use ${ours}.`);
});
