import { isUtf8 } from 'node:buffer';
import { parse as parseQuery } from 'node:querystring';
import { andThen, type MaybePromise } from '../../core/async.js';
import { ClientGoneError, InputError, SchemaError, type SchemaFault } from '../../core/errors.js';
import { checkOptions, optionError } from '../../core/options.js';
import { printable } from '../../core/text.js';
import { compileSchema } from '../../validation/compile-schema.js';
import { type Checked, isStandard, MAX_FAULTS } from '../../validation/schema.js';
import type { Binding, Gate, Verdict } from '../binding.js';
import { type RequestState, stateOf } from '../state.js';
import { type BodyKind, BodyReader } from './body.js';
import { INPUT_RULES, type InputOptions, resolveBodySettings } from './options.js';

/** Checks one part of a request against its schema, and stores the result or returns the faults. */
type PartCheck<R> = (request: R, state: RequestState, body: BodyKind) => MaybePromise<SchemaFault[] | undefined>;

/** A schema mounted for a whole router is not about these. */
const METHODS_WITHOUT_BODY = new Set(['GET', 'HEAD', 'OPTIONS']);

export function inputGate<R>(binding: Binding<R>, options: InputOptions<unknown>): Gate<R> {
  if (isStandard(options)) throw optionError('validateInput', 'give a schema as an option: { schema }.');
  checkOptions('validateInput', options, INPUT_RULES);
  const settings = resolveBodySettings(options);
  const parts = [
    textCheck(options, 'params', (request: R) => binding.params(request)),
    textCheck(options, 'query', (request: R) => queryOf(binding.req(request).url)),
    bodyCheck(options, binding),
  ].filter((part) => part !== undefined);

  function checkSchemas(request: R, state: RequestState, body: BodyKind): MaybePromise<Verdict> {
    let results: ReturnType<PartCheck<R>>[];
    try {
      results = parts.map((check) => check(request, state, body));
    } catch (error) {
      return asVerdict(error);
    }
    if (results.every((faults) => faults === undefined)) return undefined;
    return Promise.all(results).then((faults) => schemaVerdict(faults.flatMap((each) => each ?? [])));
  }

  return (request) => {
    const state = stateOf(binding.req(request));
    try {
      const body = new BodyReader(binding, settings, request, state).run();
      if (typeof body === 'string') return checkSchemas(request, state, body);
      return body.then((kind) => checkSchemas(request, state, kind), asVerdict);
    } catch (error) {
      return asVerdict(error);
    }
  };
}

function asVerdict(error: unknown): Verdict {
  if (error instanceof InputError || error instanceof ClientGoneError) return error;
  throw error;
}

function bodyCheck<R>({ schema, ajv }: InputOptions<unknown>, binding: Binding<R>): PartCheck<R> | undefined {
  if (schema === undefined) return undefined;
  const check = compileSchema('validateInput', 'schema', schema, ajv);
  return (request, _state, body) => {
    if (body === 'opaque' || (body === 'absent' && METHODS_WITHOUT_BODY.has(binding.req(request).method ?? '')))
      return undefined;
    const given = binding.body(request);
    return andThen(check(given), (result: Checked) => {
      if (result.faults !== undefined)
        return body === 'absent' ? [{ pointer: '', detail: 'is required' }] : result.faults;
      if (result.value !== given) binding.setBody(request, result.value);
      return undefined;
    });
  };
}

function textCheck<R>(
  options: InputOptions<unknown>,
  part: 'query' | 'params',
  read: (request: R) => object | undefined,
): PartCheck<R> | undefined {
  const schema = options[`${part}Schema`];
  if (schema === undefined) return undefined;
  const check = compileSchema('validateInput', `${part}Schema`, schema, options.ajv, true);
  return (request, state) =>
    andThen(check({ ...read(request) }), (result: Checked) => {
      if (result.faults !== undefined) return result.faults.map((fault) => ({ ...fault, in: part }));
      state[part] = { schema, value: result.value };
      return undefined;
    });
}

// Not the framework's query: Express 4, Express 5 and Koa each read brackets and long queries differently.
function queryOf(url = ''): object {
  const text = /\?([^#]*)/.exec(url)?.[1] ?? '';
  if (
    text.match(/(?:%[89a-f][\da-f])+/gi)?.some((escapes) => !isUtf8(Buffer.from(escapes.replaceAll('%', ''), 'hex')))
  ) {
    throw new InputError('invalid_encoding', 'The query has percent-escapes that are not valid UTF-8.');
  }
  const query = parseQuery(text, '&', '=', { maxKeys: 0 });
  Reflect.deleteProperty(query, '__proto__');
  return query;
}

function schemaVerdict(faults: SchemaFault[]): Verdict {
  const [first] = faults;
  if (first === undefined) return undefined;
  const count =
    faults.length > MAX_FAULTS
      ? ` Only the first ${MAX_FAULTS} faults are listed.`
      : faults.length > 1
        ? ` There are ${faults.length} faults in all.`
        : '';
  const message = printable(
    `The input does not match its schema: ${first.in ?? 'body'}${first.pointer}: ${first.detail}.`,
  );
  return new SchemaError(message + count, faults.slice(0, MAX_FAULTS));
}
