<?xml version="1.0" encoding="UTF-8"?>
<!-- Any scan, sent to a warm `pico-recon serve`. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <gadget><dll>gadgetron_mricore</dll><classname>NoiseAdjustGadget</classname></gadget>
    <external>
      <connect address="127.0.0.1" port="9020"/>
      <configuration>
        <property name="preset" value="scanner"/>
      </configuration>
    </external>
  </stream>
</configuration>
