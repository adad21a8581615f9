import type { SchemaObject } from '../../validation/subschemas.js';

interface ZodPart {
  readonly _zod: {
    readonly def: {
      readonly type: string;
      readonly check?: string;
      readonly pattern?: RegExp;
      readonly in?: ZodPart;
      readonly checks?: readonly ZodPart[];
      readonly defaultValue?: unknown;
    };
  };
}

const ANNOTATIONS = new Set(['title', 'description', 'examples', 'deprecated', 'id']);
const DAY_MS = 86_400_000;

/** Takes out what zod writes but does not demand of its input, and defaults that differ from run to run. */
export function loosenZod({ zodSchema, jsonSchema }: { zodSchema: ZodPart; jsonSchema: SchemaObject }): void {
  const { def } = zodSchema._zod;
  const checks = (def.checks ?? []).map(({ _zod }) => _zod.def);
  const drop = (...keywords: string[]) => {
    for (const keyword of keywords) delete jsonSchema[keyword];
  };
  // `catch` and `preprocess` take any value.
  if (def.type === 'catch' || (def.type === 'pipe' && def.in?._zod.def.type === 'transform'))
    drop(...Object.keys(jsonSchema).filter((keyword) => !ANNOTATIONS.has(keyword)));
  // These checks see the text after `trim` or `toLowerCase`. A text that is trimmed is never longer than it was.
  if (def.type === 'string' && checks.some(({ check }) => check === 'overwrite'))
    drop('maxLength', 'pattern', 'format', 'allOf');
  if (checks.some(({ pattern }) => /[ims]/.test(pattern?.flags ?? ''))) drop('pattern', 'allOf');
  if ('default' in jsonSchema && isMadeAnew(() => def.defaultValue)) drop('default');
}

/** zod does not say whether a default is a function. One that is gives another value each time, or the time itself. */
function isMadeAnew(read: () => unknown): boolean {
  const [first, second] = [read(), read()];
  if (typeof first === 'bigint') return false;
  const times = typeof first === 'number' ? [first, first * 1000] : [new Date(first as string).getTime()];
  return JSON.stringify(first) !== JSON.stringify(second) || times.some((time) => Math.abs(time - Date.now()) < DAY_MS);
}
