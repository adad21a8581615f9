import { loadOpenApi } from 'gatepack/openapi';

export const object = (properties, more) => ({ type: 'object', properties, ...more });
export const ref = (name) => ({ $ref: `#/components/schemas/${name}` });
export const jsonBody = (schema) => ({ required: true, content: { 'application/json': { schema } } });
export const apiOf = (paths, more) => loadOpenApi({ openapi: '3.1.1', paths, ...more });

/** The status of an answer or, for a 422, where its faults are. */
export const outcome = ({ status, json }) =>
  status === 422 ? json.errors.map((fault) => `${fault.in ?? 'body'}${fault.pointer}`) : status;
