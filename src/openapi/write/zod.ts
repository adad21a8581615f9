import type { SchemaObject } from '../../validation/subschemas.js';
import { isMadeAnew } from './loosen.js';

interface ZodPart {
  readonly _zod: {
    readonly def: {
      readonly type: string;
      readonly check?: string;
      readonly pattern?: RegExp;
      readonly in?: ZodPart;
      readonly shape?: Record<string, ZodPart>;
      readonly checks?: readonly ZodPart[];
      readonly defaultValue?: unknown;
    };
  };
}

const ANNOTATIONS = new Set(['title', 'description', 'examples', 'deprecated', 'id']);

/** Takes out what zod writes but does not demand of its input, and defaults that differ from run to run. */
export function loosenZod({ zodSchema, jsonSchema }: { zodSchema: ZodPart; jsonSchema: SchemaObject }): void {
  const { def } = zodSchema._zod;
  const checks = (def.checks ?? []).map(({ _zod }) => _zod.def);
  const drop = (...keywords: string[]) => {
    for (const keyword of keywords) delete jsonSchema[keyword];
  };
  if (takesAnything(zodSchema)) drop(...Object.keys(jsonSchema).filter((keyword) => !ANNOTATIONS.has(keyword)));
  if (def.shape && Array.isArray(jsonSchema.required))
    jsonSchema.required = jsonSchema.required.filter((name) => !takesAnything(def.shape?.[name]));
  // These checks see the text after `trim` or `toLowerCase`. A text that is trimmed is never longer than it was.
  if (def.type === 'string' && checks.some(({ check }) => check === 'overwrite'))
    drop('maxLength', 'pattern', 'format', 'allOf');
  if (checks.some(({ pattern }) => /[ims]/.test(pattern?.flags ?? ''))) drop('pattern', 'allOf');
  if (jsonSchema.format === 'email' && ['ä@ä.example', 'a@localhost'].some((odd) => def.pattern?.test(odd)))
    drop('format');
  if ('default' in jsonSchema && isMadeAnew(def.defaultValue, def.defaultValue)) drop('default');
}

/** `catch` and `preprocess` take any value, and a missing one too. */
function takesAnything(part: ZodPart | undefined): boolean {
  const def = part?._zod.def;
  return def?.type === 'catch' || (def?.type === 'pipe' && def.in?._zod.def.type === 'transform');
}
