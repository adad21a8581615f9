import { OperationSpec } from './operation.js';
import type { Place } from './place.js';
import { Router } from './router.js';

/** A loaded OpenAPI document, to give to `validateOpenApi`. */
export class OpenApi {
  /** The document as it was read, with its references left as they are. */
  readonly document: Readonly<Record<string, unknown>>;
  /** @internal */
  readonly operations: readonly OperationSpec[];

  /** @internal */
  constructor(root: Place) {
    this.document = root.fields;
    this.operations = OperationSpec.allOf(root);
  }

  /**
   * Compiles every operation now, and throws for the first broken schema. Otherwise each is compiled on its first request.
   * @example test('the document is sound', () => api.compile());
   */
  compile(): void {
    for (const operation of this.operations) operation.compile();
  }

  /** The middleware gets its router from here, so that an app with no document loads none of this code. @internal */
  createRouter(basePaths: readonly string[] | undefined): Router<OperationSpec> {
    const router = new Router<OperationSpec>();
    for (const operation of this.operations)
      for (const base of basePaths ?? operation.basePaths) router.add(base, operation);
    return router;
  }
}
