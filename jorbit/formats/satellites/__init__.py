"""The files of satellites: SP3, TLE and the CCSDS messages. Each module is imported on demand."""
