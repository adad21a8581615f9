import type { Place } from './place.js';
import { basePathsOf } from './servers.js';

/** Schemes that must all pass, each with the scopes that it needs. */
export type Requirement = readonly { readonly scheme: string; readonly scopes: readonly string[] }[];

/** An operation as its document has it. */
export interface OperationSource {
  /** In upper case. */
  readonly method: string;
  readonly path: string;
  readonly place: Place;
  /** The parameters that it shares with the other operations of its path. */
  readonly shared: Place;
  readonly security: readonly Requirement[];
  readonly basePaths: readonly string[];
}

const METHODS = ['get', 'put', 'post', 'delete', 'options', 'head', 'patch', 'trace', 'query'];

export function operationsOf(root: Place): OperationSource[] {
  const rootPaths = basePathsOf(root.at('servers'));
  const items = root
    .at('paths')
    .children()
    .filter(({ key }) => !key.startsWith('x-'));
  return items.flatMap((item) => {
    // A path's own fields may stand beside a reference.
    const field = (name: string) => (item.fields[name] === undefined ? item.resolved() : item).at(name);
    const places = [
      ...METHODS.map(field).filter(({ value }) => value != null),
      ...field('additionalOperations').children(),
    ];
    return places.map((given) => {
      const place = given.resolved();
      const servers = [basePathsOf(place.at('servers')), basePathsOf(field('servers')), rootPaths];
      return {
        method: given.key.toUpperCase(),
        path: item.key,
        place,
        shared: field('parameters'),
        security: requirementsOf((place.fields.security == null ? root : place).at('security')),
        basePaths: servers.find((paths) => paths.length > 0) ?? [''],
      };
    });
  });
}

/** A slip here must not leave an operation open. */
function requirementsOf(security: Place): Requirement[] {
  if (security.value != null && !Array.isArray(security.value)) throw security.error('the value must be an array.');
  return security.children().map((requirement) => {
    if (requirement.value !== requirement.fields)
      throw requirement.error('the value must be an object, as in { apiKey: [] }.');
    return requirement.children().map(({ key, value }) => ({ scheme: key, scopes: [value ?? []].flat().map(String) }));
  });
}
