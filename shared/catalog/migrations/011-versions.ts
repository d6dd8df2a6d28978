export const versions = `
ALTER TABLE blueprint_versions
  ADD transactions text NOT NULL DEFAULT 'single' CHECK (transactions IN ('single', 'as_written')),
  ADD withdrawn_at timestamptz,
  ADD run boolean NOT NULL DEFAULT false,
  ADD run_rows jsonb;
`;
