import type { Ajv } from 'ajv';
import type { FormatsPlugin } from 'ajv-formats';

export function loadDraft7(): typeof Ajv;
export function loadDraft2019(): typeof Ajv;
export function loadDraft2020(): typeof Ajv;
export function loadFormats(): FormatsPlugin;
