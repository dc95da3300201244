"""What a trial's report needs beside the fit: subgroups, conventional analyses, tables, power."""
