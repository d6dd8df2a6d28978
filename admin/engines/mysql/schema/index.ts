import type { Schema } from '../../../engine/schema.js';
import { unbuilt } from '../unbuilt.js';

export const schema: Schema = {
  statements: unbuilt('blueprints'),
  workspaces: unbuilt('blueprints'),
  versions: unbuilt('blueprints'),
  tenants: unbuilt('blueprints'),
};
