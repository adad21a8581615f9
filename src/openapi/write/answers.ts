import { STATUS_CODES } from 'node:http';
import { PROBLEM_TYPE } from '../../core/problem.js';
import type { Components } from './components.js';
import type { Contract, Header, OperationFacts } from './contract.js';
import type { SchemaWriter } from './schemas.js';

const text = (description: string) => ({ type: 'string', description });

const PROBLEM = {
  type: 'object',
  description: 'Why a request was refused, as RFC 9457 describes.',
  required: ['type', 'title', 'status', 'code'],
  properties: {
    type: { type: 'string', examples: ['about:blank'] },
    title: text('The name of the status.'),
    status: { type: 'integer' },
    code: text('The cause, in a form that a program can rely on.'),
    detail: text('The cause, for a person to read.'),
    errors: {
      type: 'array',
      description: 'Each way in which the input breaks its schema.',
      items: {
        type: 'object',
        required: ['pointer', 'detail'],
        properties: {
          in: text('The part of the request, unless it is the body.'),
          pointer: text('A JSON Pointer to the value.'),
          detail: text('What is wrong with it.'),
        },
      },
    },
  },
};

/** The headers that come with a status, whichever guard sends it. */
const OF_STATUS: readonly Header[] = [
  { name: 'WWW-Authenticate', description: 'The kinds of credentials that are accepted.', on: [401] },
  { name: 'Retry-After', description: 'How many seconds to wait before trying again.', on: [429, 503] },
];

/** The answers that a route declares, and every refusal that its guards can send. */
export function responsesOf(
  writer: SchemaWriter,
  components: Components,
  contracts: readonly Contract[],
  declared: OperationFacts['responseSchemas'],
  name: string,
): object {
  const headers = contracts.flatMap(({ headers = [] }) => headers);
  const headersOf = (list: readonly Header[]) => {
    const shared = list.map(({ name, description }) => [
      name,
      components.share('headers', name, {
        description,
        schema: { type: name === 'Retry-After' ? 'integer' : 'string' },
      }),
    ]);
    return list.length === 0 ? undefined : Object.fromEntries(shared);
  };

  function refusal(status: number, guards: readonly Contract[]) {
    const codes = [...new Set(guards.flatMap(({ refusals }) => refusals?.[status] ?? []))];
    // The handler may use the same status with codes of its own, so the list is left open.
    const code = { anyOf: [{ enum: codes }, { type: 'string' }] };
    const problem = components.share('schemas', 'Problem', PROBLEM);
    const schema = { allOf: [problem, { type: 'object', properties: { status: { const: status }, code } }] };
    const own = guards.some(({ hasOwnBodies }) => hasOwnBodies) ? { '*/*': {} } : {};
    return {
      description: `${STATUS_CODES[status]}: ${codes.join(', ')}.`,
      headers: headersOf([...headers, ...OF_STATUS].filter(({ on }) => on?.includes(status) ?? status !== 401)),
      content: { [PROBLEM_TYPE]: { schema }, ...own },
    };
  }

  const responses: Record<string, object> = {};
  const ajv = contracts.findLast(({ input }) => input?.ajv)?.input?.ajv;
  const always = headersOf(headers.filter(({ on }) => on === undefined));
  for (const [status, schema] of Object.entries(declared ?? {})) {
    const json = schema !== null && { 'application/json': { schema: writer.write(schema, `${name}Answer`, ajv) } };
    responses[status] = {
      description: STATUS_CODES[status] ?? 'Any other answer',
      headers: always,
      content: json || undefined,
    };
  }
  if (Object.keys(responses).length === 0)
    responses.default = components.share('responses', 'Answer', {
      description: "The route's own answer.",
      headers: always,
    });
  for (const status of new Set(contracts.flatMap(({ refusals = {} }) => Object.keys(refusals).map(Number)))) {
    const refused = refusal(
      status,
      contracts.filter(({ refusals }) => refusals?.[status] !== undefined),
    );
    // A status hides its range and the default, so what the route declares for those is repeated under it.
    const own = declared && (responses[status] ?? responses[`${`${status}`[0]}XX`] ?? responses.default);
    responses[status] = own
      ? { ...refused, content: { ...Reflect.get(own, 'content'), ...refused.content } }
      : components.share('responses', `${STATUS_CODES[status]}`, refused);
  }
  return responses;
}
