export function deepFreeze<T>(value: T): T {
  if (typeof value === 'object' && value !== null) Object.values(Object.freeze(value)).forEach(deepFreeze);
  return value;
}

/** Freezing does not stop a Date from being changed, so each reader of this field gets a copy of its own. */
export function defineDate(target: object, field: string, date: Date): void {
  const time = date.getTime();
  Object.defineProperty(target, field, { enumerable: true, get: () => new Date(time) });
}
