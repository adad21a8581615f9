import type { Options } from 'ajv';

/** What a middleware's options change about the reading of a document's schemas. */
export interface SchemaPolicy {
  /** Whether a request that holds a `readOnly` property is refused. */
  readonly rejectsReadOnly?: boolean | undefined;
  /** The app's own formats, or `false` to check none. */
  readonly formats?: Options['formats'] | false | undefined;
}

/** How a document's schemas are read. */
export interface Dialect extends SchemaPolicy {
  /** The document's version of OpenAPI. */
  readonly version: string;
}
