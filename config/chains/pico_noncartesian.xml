<?xml version="1.0" encoding="UTF-8"?>
<!-- Scans whose readouts carry a trajectory. Gadgetron starts the plugin anew for each scan.
     For a spiral that only the header describes, add SpiralToGenericGadget (dll gadgetron_spiral)
     after NoiseAdjustGadget. Never add RemoveROOversamplingGadget: it corrupts these data. -->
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
      <execute name="pico_recon.gadget" target="PicoGadget" type="python"/>
      <configuration>
        <property name="preset" value="default"/>
        <property name="input.trajectory_units" value="auto"/>
      </configuration>
    </external>
  </stream>
</configuration>
